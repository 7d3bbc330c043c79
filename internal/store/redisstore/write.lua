-- Applies ops in order. Each has one of KEYS and five ARGV: verb, lifetime in milliseconds
-- or "never", value or member, old value, and how many ops from this one on are all or nothing
-- (0 inside such a run).
--
-- One further key, which must never exist, lets the ops pass Redis's maxmemory.
--
-- Returns how many ops came before a failed condition and, if there is that further key,
-- about how many bytes they added.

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

local function condition_holds(key, verb, old)
  if verb == 'create' or verb == 'absent' then
    return not redis.call('GET', key)
  elseif verb == 'swap' or verb == 'check' then
    return redis.call('GET', key) == old
  end
  return verb ~= 'take' or redis.call('GET', key) ~= false
end

local function edit_value(key, verb, lifetime, value)
  if verb == 'check' or verb == 'absent' then
    return
  elseif verb == 'take' or verb == 'delete' or lifetime == '0' then
    redis.call('DEL', key)
  elseif lifetime == 'never' then
    redis.call('SET', key, value)
  else
    redis.call('SET', key, value, 'PX', lifetime)
  end
end

-- About what Redis spends on a key or a member, beside its text.
local OVERHEAD = 128

local function footprint(key, on_set, member)
  if on_set then
    local count = redis.call('ZCOUNT', key, '-inf', '+inf')
    return count > 0 and #key + OVERHEAD + count * (#member + OVERHEAD) or 0
  end
  local value = redis.call('GET', key)
  return value and #key + #value + OVERHEAD or 0
end

local count = #ARGV / 5
local absent_key = KEYS[count + 1]
local added = 0

-- Redis checks its memory only at a script's first write, as it cannot undo that one.
-- It never refuses a DEL.
if absent_key then
  redis.call('DEL', absent_key)
end

for i = 1, count do
  local key = KEYS[i]
  local verb, lifetime, operand = unpack(ARGV, 5 * i - 4, 5 * i - 2)
  for j = i, i + tonumber(ARGV[5 * i]) - 1 do
    if not condition_holds(KEYS[j], ARGV[5 * j - 4], ARGV[5 * j - 1]) then
      return {j - 1, added}
    end
  end
  local on_set = verb == 'add' or verb == 'remove'
  local before = absent_key and footprint(key, on_set, operand)
  if on_set then
    edit_set(key, verb, lifetime, operand)
  else
    edit_value(key, verb, lifetime, operand)
  end
  if absent_key then
    added = added + math.max(footprint(key, on_set, operand) - before, 0)
  end
end
return {count, added}
