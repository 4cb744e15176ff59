-- Settles, and takes tokens from several buckets or from none. Times are microseconds from now.
--
-- A process whose tokens are not due within the horizon takes nothing. It leaves a claim, and asks
-- again. No younger request may take tokens that would delay a claim, so processes take turns and
-- cheap calls cannot starve a dear one.
--
-- KEYS, for each bucket: its state, its own pause, the pause of all its name's keys.
-- Gives, for each bucket: the calls granted, the wait, and when it is full.

local process, patience = ARGV[1], tonumber(ARGV[2])
local lease, horizon, longest_gap = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
-- How late a process may be in asking again, before its claim lapses.
local grace = 40000 + lease
local longest = 1e15
local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local max, min, floor = math.max, math.min, math.floor

local function load(n)
  local function argument(index) return tonumber(ARGV[5 + (n - 1) * 7 + index]) end
  local interval, burst, settled, tokens = argument(1), argument(2), argument(3), argument(4)
  local bucket = {
    key = KEYS[3 * n - 2], interval = interval, burst = max(burst, 1) * interval,
    price = max(tokens, 0) * interval, is_asked = tokens >= 0, is_per_key = argument(5) == 1,
    waiting = argument(6), wanted = argument(7), claims = {},
    pause = 1000 * max(0, redis.call('PTTL', KEYS[3 * n - 1]), redis.call('PTTL', KEYS[3 * n])),
  }
  local stored = redis.call('GET', bucket.key)
  local state = stored and cmsgpack.unpack(stored) or { at = now, full = 0, claims = {} }
  -- A clock that was set back stands still.
  local elapsed = max(0, now - state.at)
  for _, claim in ipairs(state.claims) do
    claim.age, claim.due, claim.ends = claim.age + elapsed, max(0, claim.due - elapsed), claim.ends - elapsed
    if claim.ends > 0 and claim.process == process and bucket.is_asked then
      bucket.age = claim.age
    elseif claim.ends > 0 then
      table.insert(bucket.claims, claim)
    end
  end
  local full = max(0, state.full - elapsed) + settled * interval
  bucket.full = max(0, full)
  -- With the default burst, what a refund has left over pays for a call that waits. So does the time
  -- until that call's process hears of it.
  if burst == 0 and (bucket.age or #bucket.claims > 0) then
    bucket.surplus = state.surplus and state.surplus + max(0, elapsed - state.full)
    if settled < 0 then bucket.surplus = (bucket.surplus or 0) - min(0, full) end
  end
  return bucket
end

local function store(bucket)
  local ends = bucket.full
  for _, claim in ipairs(bucket.claims) do ends = max(ends, claim.ends) end
  if ends <= 0 then return redis.call('DEL', bucket.key) end
  local state = { at = now, full = bucket.full, surplus = bucket.surplus, claims = bucket.claims }
  redis.call('SET', bucket.key, cmsgpack.pack(state), 'PX', floor(min(ends, longest) / 1000) + 1)
end

-- Finds the request's turn behind the older claims that it would delay.
local function plan(bucket, age)
  bucket.spare = max(0, bucket.burst - bucket.price)
  bucket.calls = bucket.price > 0 and max(1, min(bucket.wanted, floor(lease / bucket.price))) or 1
  local full = bucket.full
  local function turn() return max(0, full - bucket.spare, bucket.pause) end
  table.sort(bucket.claims, function(a, b) return a.age > b.age end)
  for _, claim in ipairs(bucket.claims) do
    if claim.age >= age and max(full, turn()) + bucket.calls * bucket.price - claim.spare > claim.due then
      full, bucket.is_behind = max(full, claim.due) + claim.price, true
    end
  end
  bucket.wait, bucket.expected = turn(), full
end

local buckets, age = {}, 0
for n = 1, #KEYS / 3 do
  buckets[n] = load(n)
  age = max(age, buckets[n].age or 0)
end

local wait, wait_of_key, is_behind = 0, 0, false
for _, bucket in ipairs(buckets) do
  plan(bucket, age)
  wait, is_behind = max(wait, bucket.wait), is_behind or bucket.is_behind
  if bucket.is_per_key then wait_of_key = max(wait_of_key, bucket.wait) end
end
local is_granted = buckets[1].is_asked and wait <= horizon and not is_behind

-- Calls that wait may also take what the burst holds. A lease is of no use beyond the smallest.
local calls = { [true] = longest, [false] = longest }
for _, bucket in ipairs(buckets) do
  local at_hand = 0
  if #bucket.claims == 0 and bucket.price > 0 then
    at_hand = min(bucket.waiting, floor((bucket.burst - max(0, bucket.full - wait)) / bucket.price))
  end
  calls[bucket.is_per_key] = min(calls[bucket.is_per_key], max(bucket.calls, at_hand))
end

local reply = {}
for n, bucket in ipairs(buckets) do
  local granted = is_granted and min(calls[bucket.is_per_key], calls[false]) or 0
  if is_granted then
    local prepaid = max(0, min(bucket.surplus or 0, bucket.price - bucket.interval))
    bucket.full = max(bucket.full, wait) + granted * bucket.price - prepaid
    bucket.surplus, bucket.wait, bucket.expected = nil, wait, bucket.full
  elseif bucket.is_asked and wait <= patience and (bucket.is_per_key or wait_of_key <= horizon) then
    table.insert(bucket.claims, {
      process = process, age = age, due = wait, ends = min(wait, longest_gap) + grace,
      price = bucket.calls * bucket.price, spare = bucket.spare,
    })
  end
  store(bucket)
  local paused = bucket.pause > 0 and bucket.pause + bucket.burst - bucket.interval or 0
  local full = max(paused, bucket.is_asked and bucket.expected or bucket.full)
  reply[n] = { granted, math.ceil(min(bucket.wait, longest)), floor(min(full, longest)) }
end
return reply
