-- Arguments: the Host, a file with one Cookie header a line, and the Lua pattern of a good body.
local prepared, turn, pattern = {}, 0, nil
local threads = {}
-- Globals, which done can read from a thread.
wrong, example = 0, ""

function setup(thread)
  threads[#threads + 1] = thread
end

function init(args)
  for cookie in io.lines(args[2]) do
    prepared[#prepared + 1] = wrk.format("GET", "/", { Host = args[1], Cookie = cookie ~= "" and cookie or nil })
  end
  pattern = args[3]
  -- Turns that are too short for every cookie must not all use the same ones.
  math.randomseed(os.time())
  turn = math.random(#prepared)
end

function request()
  turn = turn % #prepared + 1
  return prepared[turn]
end

function response(status, _, body)
  if status ~= 200 or not body:find(pattern) then
    wrong, example = wrong + 1, status .. " " .. body:sub(1, 300)
  end
end

function done(summary)
  local e = summary.errors
  local failed = e.connect + e.read + e.write + e.timeout
  for _, thread in ipairs(threads) do
    failed = failed + thread:get("wrong")
    print(thread:get("example"))
  end
  print(string.format("result: %d %d %d", summary.requests, summary.duration, failed))
end
