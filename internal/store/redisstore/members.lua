-- Returns live members of KEYS[1], each followed by its score, in Redis's order:
-- by score, then by bytes. ARGV: how many, and the score and member to start after.

local key, count, score, member = KEYS[1], tonumber(ARGV[1]), ARGV[2], ARGV[3]

-- Lua's own comparison follows the server's locale.
local function follows(a, b)
  for i = 1, math.min(#a, #b) do
    if a:byte(i) ~= b:byte(i) then
      return a:byte(i) > b:byte(i)
    end
  end
  return #a > #b
end

-- The cursor's member may be gone, so its place is found by bisecting those of equal score.
local low = redis.call('ZCOUNT', key, '-inf', '(' .. score)
local high = redis.call('ZCOUNT', key, '-inf', score)
while low < high do
  local middle = math.floor((low + high) / 2)
  if follows(redis.call('ZRANGE', key, middle, middle)[1], member) then
    high = middle
  else
    low = middle + 1
  end
end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local first = math.max(low, redis.call('ZCOUNT', key, '-inf', now))
return redis.call('ZRANGE', key, first, first + count - 1, 'WITHSCORES')
