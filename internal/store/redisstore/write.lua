-- Applies one op to each of KEYS, and returns how many came before a failed condition.
-- Each op has four ARGV: verb, lifetime in milliseconds or "never", value or member, old value.

local NEVER = 2 ^ 53

-- Redis is single-threaded, so one op clears only so many expired members.
-- That is still far more than it can add.
local PRUNE = 100

local function edit_set(key, verb, lifetime, member)
  local time = redis.call('TIME')
  local now = time[1] * 1000 + math.floor(time[2] / 1000)
  if verb == 'remove' or lifetime == '0' then
    redis.call('ZREM', key, member)
  else
    redis.call('ZADD', key, lifetime == 'never' and NEVER or now + lifetime, member)
  end

  local expired = redis.call('ZCOUNT', key, '-inf', now)
  if expired > 0 then
    redis.call('ZREMRANGEBYRANK', key, 0, math.min(expired, PRUNE) - 1)
  end

  -- The set lives as long as its last member.
  local last = redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')[2]
  if tonumber(last or 0) >= NEVER then
    redis.call('PERSIST', key)
  elseif last then
    redis.call('PEXPIREAT', key, string.format('%.0f', last))
  end
end

local function edit_value(key, verb, lifetime, value, old)
  if verb == 'take' then
    return redis.call('DEL', key) == 1
  elseif verb == 'create' and redis.call('GET', key) then
    return false
  elseif verb == 'swap' and redis.call('GET', key) ~= old then
    return false
  elseif verb == 'delete' or lifetime == '0' then
    redis.call('DEL', key)
  elseif lifetime == 'never' then
    redis.call('SET', key, value)
  else
    redis.call('SET', key, value, 'PX', lifetime)
  end
  return true
end

for i, key in ipairs(KEYS) do
  local verb, lifetime, operand, old = unpack(ARGV, 4 * i - 3, 4 * i)
  if verb == 'add' or verb == 'remove' then
    edit_set(key, verb, lifetime, operand)
  elseif not edit_value(key, verb, lifetime, operand, old) then
    return i - 1
  end
end
return #KEYS
