-- Claims one scheduled time for one process. Times are microseconds since 1970, on Redis's clock.
--
-- The key holds the time of the latest claim, and that claim's token. A run covers every scheduled time
-- up to its claim, so one number is enough. This is stored data: fields may only be added at the end.
--
-- Returns whether the caller has the claim, the time now, and the time of the latest claim.

local time, token, keep_millis = tonumber(ARGV[1]), ARGV[2], ARGV[3]
local clock = redis.call('TIME')
local now = clock[1] * 1e6 + clock[2]
local claimed_at, owner = string.match(redis.call('GET', KEYS[1]) or '0 nobody', '^(%d+) (%w+)')
claimed_at = tonumber(claimed_at)

-- A caller whose reply was lost asks again with the same token. If it were refused, nobody would run.
if owner == token then return { 1, now, claimed_at } end
if now < time or time <= claimed_at then return { 0, now, claimed_at } end
redis.call('SET', KEYS[1], string.format('%d %s', now, token), 'PX', keep_millis)
return { 1, now, now }
