-- Runs a batch of operations on token buckets. `script.rs` writes the input and reads the reply.
--
-- All times are microseconds from now. A bucket is kept as in `bucket.rs`: `full` is the time until
-- it holds its whole burst again, and taking a token adds one interval to that.
--
-- A request whose tokens are due within its `horizon` takes them. Any other takes nothing and leaves
-- a reservation, and its process asks again shortly before that is due. So refunds, charges, pauses
-- and changes of rate still apply to everyone who waits. Reservations are served oldest first.
--
-- What is stored must stay readable for releases that have these fields alone:
--   a bucket:       at (Redis's clock), full, surplus, claims (its reservations)
--   a reservation:  process, age, due, ends, price, spare
-- Such a release drops the other fields of a bucket when it writes, and keeps those of a reservation.

local max, min, floor, ceil = math.max, math.min, math.floor, math.ceil
local call, unpack_input = redis.call, struct.unpack

local LIMIT, TAKE, PAUSE, PROBE = 0, 1, 2, 3
-- About 30 years. Longer times are cut to this, so that they stay exact integers.
local FOREVER = 1e15
-- Shared by all buckets that have no reservations, and never changed.
local NOBODY = {}

local input = ARGV[1]
local shortest_lease, longest_lease, base_horizon, longest_gap, position =
  unpack_input('<dddd', input)
-- How late a process may be in asking again, before its reservation lapses.
local grace = 40000 + longest_lease

local clock = call('TIME')
local now = clock[1] * 1e6 + clock[2]
local next_key, reply, reply_length = 1, {}, 0
-- The limits that the input has named so far.
local limits = {}

-- Each command costs about as much as all the arithmetic for a bucket, so all keys are read in one.
local fetched = redis.pcall('MGET', unpack(KEYS))
if fetched.err then
  -- An ACL that was written for an earlier release need not allow MGET.
  fetched = {}
  for index, key in ipairs(KEYS) do fetched[index] = call('GET', key) end
end
-- What this batch has written since, by key. A deleted key has `false`.
local written = {}

local function read(index)
  local value = written[KEYS[index]]
  if value == nil then return fetched[index] end
  return value
end

local function write(key, value, millis)
  written[key] = value
  if value then call('SET', key, value, 'PX', millis) else call('DEL', key) end
end

-- Returns an expiry as Redis wants it. Lua would write a large number with an exponent.
local function as_expiry(time)
  return string.format('%d', min(time, FOREVER) / 1000 + 1)
end

local function add_to_reply(calls, wait, full)
  reply[reply_length + 1], reply[reply_length + 2], reply[reply_length + 3] = calls, wait, full
  reply_length = reply_length + 3
end

-- A pause is an empty key that expires when it ends.
local function pause_left(index)
  return read(index) and 1000 * max(0, call('PTTL', KEYS[index])) or 0
end

-- Returns the stored `full` as of now and under the request's settings, which the process has had
-- for `settings_age`. It is negative if the bucket has been full for a while.
local function refill(bucket, state, elapsed, settings_age)
  local is_capped = bucket.capped_burst and state.burst and state.burst > bucket.capped_burst
  local stored_interval = state.interval or bucket.interval
  if stored_interval == 0 or (stored_interval == bucket.interval and not is_capped) then
    return state.full - elapsed
  end
  -- This process has reserved a turn at its rate, and a faster one has taken tokens that are due before
  -- that turn. If those were counted at the slower rate, the turn would never come.
  if stored_interval < bucket.interval and bucket.own and bucket.own.interval == bucket.interval then
    bucket.debt_interval = stored_interval
    return state.full - elapsed
  end
  -- The debt is kept in tokens. The old rate applies until it was changed, and to the end of what was
  -- leased under it: 10 ms of a high rate must not turn into minutes of a low one.
  local changed_at = max(0, elapsed - settings_age, state.leased or 0)
  local tokens = max(0, state.full - changed_at) / stored_interval
  if is_capped then tokens = min(tokens, bucket.capped_burst) end
  return changed_at + tokens * bucket.interval - elapsed
end

-- Brings the stored reservations up to date, and takes out that of the process if it asks.
local function load_reservations(bucket, stored, elapsed)
  local others = {}
  for _, it in ipairs(stored) do
    it.age, it.due, it.ends = it.age + elapsed, max(0, it.due - elapsed), it.ends - elapsed
    if it.ends > 0 and it.process == bucket.process and bucket.is_asked then
      bucket.own = it
    elseif it.ends > 0 then
      others[#others + 1] = it
    end
  end
  table.sort(others, function(one, other) return one.age > other.age end)
  bucket.reservations = others
end

-- For each bucket: its limit's number, then the numbers that `load` names. Its keys are its state and its
-- own pause.
local BUCKET, BUCKET_SIZE = '<Bdddddd', 49

-- Reads the next bucket of the input and its state, and applies the charges and refunds.
local function load()
  local number, interval, burst, settled, tokens, waiting, wanted
  number, interval, burst, settled, tokens, waiting, wanted, position =
    unpack_input(BUCKET, input, position)
  local limit = limits[number]
  local bucket = {
    key = KEYS[next_key],
    pause = max(pause_left(next_key + 1), pause_left(limit.pause_key)),
    process = limit.process,
    interval = interval,
    -- The default burst is sent as 0.
    burst_time = max(burst, 1) * interval,
    -- The time in which the tokens of one call refill.
    price = max(tokens, 0) * interval,
    is_asked = tokens >= 0,
    is_per_key = limit.is_per_key,
    waiting = waiting,
    wanted = wanted,
    reservations = NOBODY,
    full = max(0, settled * interval),
    -- The time until the last call of the leases so far is due.
    leased = 0,
    capped_burst = limit.caps_debts and burst or nil,
  }
  local stored = read(next_key)
  next_key = next_key + 2
  if not stored then return bucket end

  local state = cmsgpack.unpack(stored)
  -- A clock that was set back stands still.
  local elapsed = max(0, now - state.at)
  load_reservations(bucket, state.claims, elapsed)
  local before = refill(bucket, state, elapsed, limit.settings_age)
  local after = max(0, before) + settled * interval
  bucket.full = max(0, after)
  bucket.leased = min(bucket.full, max(0, (state.leased or 0) - elapsed))
  -- With the default burst, what a refund has left over pays for a call that waits, as in
  -- `Bucket::settle`. So does the time until that call's process learns of it.
  if burst == 0 and (bucket.own or #bucket.reservations > 0) then
    bucket.surplus = state.surplus and state.surplus - min(0, before)
    if settled < 0 then bucket.surplus = (bucket.surplus or 0) - min(0, after) end
  end
  return bucket
end

local function pack(bucket)
  return cmsgpack.pack({
    at = now,
    full = bucket.full,
    surplus = bucket.surplus,
    claims = bucket.reservations,
    interval = bucket.debt_interval or bucket.interval,
    burst = bucket.capped_burst,
    leased = bucket.leased > 0 and bucket.leased or nil,
  })
end

local function store(bucket)
  local ends = bucket.full
  for _, reservation in ipairs(bucket.reservations) do ends = max(ends, reservation.ends) end
  write(bucket.key, ends > 0 and pack(bucket), as_expiry(ends))
end

-- Returns how much the bucket may lack when one call starts.
local function spare(bucket)
  return max(0, bucket.burst_time - bucket.price)
end

-- Returns when one call can start, if the bucket is full at `full`.
local function start_time(bucket, full)
  return max(0, full - spare(bucket), bucket.pause)
end

-- Returns for how many calls the bucket would lease tokens, if it could start them at `start`.
local function lease_size(bucket, start)
  if bucket.price == 0 then return 1 end
  -- A lease must last until the process can get the next. Processes that take turns cover that time
  -- together, so each needs less, and none waits long for its turn.
  local time = max(shortest_lease, longest_lease / (1 + #bucket.reservations))
  local calls = max(1, min(bucket.wanted, ceil(time / bucket.price)))
  if #bucket.reservations > 0 then return calls end
  -- The calls that wait may also have all that the burst holds.
  local in_burst = floor((bucket.burst_time - max(0, bucket.full - start)) / bucket.price)
  return max(calls, min(bucket.waiting, in_burst))
end

-- Returns whether a lease of this `price` may start at `start`, ahead of the older reservations.
--
-- It may if it delays none of them beyond the horizon. If it had to wait until they have all been
-- collected, one late process would hold up all others, and turns would pass one round trip at a time.
local function may_go_first(bucket, price, start, age, horizon)
  local full = max(bucket.full, start) + price
  for _, older in ipairs(bucket.reservations) do
    local delayed_start = full - older.spare
    if older.age >= age and delayed_start > older.due then
      -- A reservation without a horizon is from a release that would not get its tokens so far ahead.
      if delayed_start > horizon or not older.horizon then return false end
      full = full + older.price
    end
  end
  return true
end

-- Returns when the bucket is full after the older reservations that a lease of this `price` would delay.
local function full_after_older(bucket, price, age)
  local full = bucket.full
  for _, older in ipairs(bucket.reservations) do
    local delayed_start = max(full, start_time(bucket, full)) + price - older.spare
    if older.age >= age and delayed_start > older.due then
      full = max(full, older.due) + older.price
    end
  end
  return full
end

local function grant(bucket, calls, start, age, horizon)
  -- A surplus never pays for a call's first token, so calls stay one interval apart.
  local prepaid = max(0, min(bucket.surplus or 0, bucket.price - bucket.interval))
  bucket.full = max(bucket.full, start) + calls * bucket.price - prepaid
  bucket.leased = max(0, bucket.full - max(bucket.burst_time, bucket.price))
  bucket.surplus, bucket.debt_interval = nil, nil
  -- Those that it has overtaken may look as far ahead as it did. Otherwise processes that are far
  -- from Redis could keep the next free tokens beyond the horizon of those that are near.
  for _, older in ipairs(bucket.reservations) do
    if older.age >= age and older.horizon then older.horizon = max(older.horizon, horizon) end
  end
end

local function reserve(bucket, calls, due, age, horizon)
  if bucket.reservations == NOBODY then bucket.reservations = {} end
  table.insert(bucket.reservations, {
    process = bucket.process,
    age = age,
    due = due,
    ends = min(due, longest_gap) + grace,
    price = calls * bucket.price,
    spare = spare(bucket),
    horizon = horizon,
    interval = bucket.interval,
  })
end

-- Stores the bucket, and adds its part to the reply. `calls` is negative for a reservation.
local function finish(bucket, calls, wait, full)
  store(bucket)
  -- The process keeps no pause of others, so it is told of a debt that lasts as long.
  if bucket.pause > 0 then full = max(full, bucket.pause + bucket.burst_time - bucket.interval) end
  add_to_reply(calls, ceil(min(wait, FOREVER)), floor(min(full, FOREVER)))
end

-- Tells a request that cannot start yet when it will, and reserves that turn unless it is over
-- `patience` away.
local function defer(buckets, calls_of, age, horizon, patience)
  local due, due_for_key = 0, 0
  for _, bucket in ipairs(buckets) do
    bucket.expected = full_after_older(bucket, calls_of(bucket) * bucket.price, age)
    bucket.wait = start_time(bucket, bucket.expected)
    due = max(due, bucket.wait)
    if bucket.is_per_key then due_for_key = max(due_for_key, bucket.wait) end
  end
  for _, bucket in ipairs(buckets) do
    -- A call that waits for its own key must not keep other keys from a limit that is for all.
    local reserves = due <= patience and (bucket.is_per_key or due_for_key <= horizon)
    if reserves then reserve(bucket, calls_of(bucket), due, age, horizon) end
    finish(bucket, reserves and -1 or 0, bucket.wait, bucket.expected)
  end
end

-- Takes tokens from all of the next `count` buckets, or from none.
local function take(count, patience)
  local buckets, age, horizon, start = {}, 0, base_horizon, 0
  for n = 1, count do
    local bucket = load()
    if not bucket.is_asked then return finish(bucket, 0, 0, bucket.full) end
    if bucket.own then
      age, horizon = max(age, bucket.own.age), max(horizon, bucket.own.horizon)
    end
    buckets[n], start = bucket, max(start, start_time(bucket, bucket.full))
  end

  -- A lease is of no use beyond the smallest one, except that a limit for all keys also serves others.
  local calls_for_all, calls_for_key = FOREVER, FOREVER
  for _, bucket in ipairs(buckets) do
    local calls = lease_size(bucket, start)
    calls_for_key = min(calls_for_key, calls)
    if not bucket.is_per_key then calls_for_all = min(calls_for_all, calls) end
  end
  local function calls_of(bucket) return bucket.is_per_key and calls_for_key or calls_for_all end

  local is_granted = start <= horizon
  for _, bucket in ipairs(buckets) do
    local price = calls_of(bucket) * bucket.price
    is_granted = is_granted and may_go_first(bucket, price, start, age, horizon)
  end
  if not is_granted then return defer(buckets, calls_of, age, horizon, patience) end
  for _, bucket in ipairs(buckets) do
    grant(bucket, calls_of(bucket), start, age, horizon)
    finish(bucket, calls_of(bucket), start, bucket.full)
  end
end

-- The last request that `take_one` found to be the first of its key, and what came of it.
local last_first = {}

-- Does as `take(1, patience)`. Under a limit for each client, most requests are the first of their key
-- since its bucket was full. Those with the same numbers have the same outcome, so it is worked out once.
local function take_one(patience)
  local numbers = string.sub(input, position, position + BUCKET_SIZE - 1)
  local limit = limits[string.byte(numbers)]
  local key = KEYS[next_key]
  if read(next_key) or read(next_key + 1) or read(limit.pause_key) then return take(1, patience) end
  if numbers == last_first.numbers then
    write(key, last_first.state, last_first.expiry)
    add_to_reply(last_first.calls, 0, last_first.full)
    next_key, position = next_key + 2, position + BUCKET_SIZE
    return
  end
  take(1, patience)
  local calls, wait, full = unpack(reply, reply_length - 2)
  if calls > 0 and wait == 0 then
    last_first =
      { numbers = numbers, state = written[key], expiry = as_expiry(full), calls = calls, full = full }
  end
end

local function add_limit()
  local process, settings_age, is_per_key, caps_debts
  process, settings_age, is_per_key, caps_debts, position = unpack_input('<ddBB', input, position)
  limits[#limits + 1] = {
    process = process,
    settings_age = settings_age,
    is_per_key = is_per_key == 1,
    caps_debts = caps_debts == 1,
    pause_key = next_key,
  }
  next_key = next_key + 1
end

-- Makes a pause longer, or ends it if `time` is negative.
local function pause(time)
  if time < 0 or time > pause_left(next_key) then
    write(KEYS[next_key], time >= 0 and '', as_expiry(time))
  end
  next_key = next_key + 1
end

-- Uses every command that the other operations need. A Redis that is full, read-only or lacks a
-- permission would still answer a ping.
local function probe()
  local key = KEYS[next_key]
  write(key, '', 1)
  call('PTTL', key)
  write(key, false)
  next_key = next_key + 1
end

while position <= #input do
  local operation, count, time
  operation, count, time, position = unpack_input('<BBd', input, position)
  if operation == TAKE and count == 1 then
    take_one(time)
  elseif operation == TAKE then
    take(count, time)
  elseif operation == LIMIT then
    add_limit()
  elseif operation == PAUSE then
    pause(time)
  elseif operation == PROBE then
    probe()
  end
end
return reply
