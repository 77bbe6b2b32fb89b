-- For wrk: asks for the blobs or results of a corpus at random, and prints the outcome as JSON.
local names, before, after

function init(args)
  math.randomseed(tonumber(args[4]))
  names = assert(io.open(args[1] .. "/names")):read("*a")
  before, after = wrk.format("GET", args[2] .. "/" .. args[5] .. "/\0"):match("^(.*)%z(.*)$")
end

function request()
  local last = 64 * math.random(#names / 64)
  return before .. names:sub(last - 63, last) .. after
end

function done(summary, latency)
  local failed = 0
  for _, count in pairs(summary.errors) do failed = failed + count end
  print(string.format(
    '{"perSecond":%f,"failed":%d,"p50Ms":%f,"p99Ms":%f}',
    summary.requests / summary.duration * 1e6, failed,
    latency:percentile(50) / 1000, latency:percentile(99) / 1000))
end
