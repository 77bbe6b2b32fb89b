-- For wrk: uploads each blob of a corpus once, and prints a line at the start and at the end.
local uploads = {}
local turns, asked, stored = 0, 0, 0

local function say(line)
  print(line)
  io.stdout:flush()
end

function init(args)
  local dir, prefix, bytes = args[1], args[2], tonumber(args[3])
  local blobs = assert(io.open(dir .. "/blobs", "rb"))
  for hash in io.lines(dir .. "/names", 64) do
    table.insert(uploads, wrk.format("PUT", prefix .. "/cas/" .. hash, nil, blobs:read(bytes)))
  end
end

-- A connection that finds nothing left to send sleeps through the rest of the run.
function delay()
  turns = turns + 1
  if turns == 1 then say("started") end
  return turns <= #uploads and 0 or 3600 * 1000
end

-- The first call is wrk's own look at the script, and is not sent.
function request()
  asked = asked + 1
  return uploads[math.max(1, asked - 1)]
end

function response(status)
  if status >= 300 then
    say("an upload got " .. status)
    os.exit(1)
  end
  stored = stored + 1
  if stored == #uploads then
    say("finished")
    os.exit(0)
  end
end
