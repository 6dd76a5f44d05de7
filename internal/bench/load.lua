-- Sends the requests of a file in turn: one a line, as PATH, CONTENT-TYPE and BODY with tabs between.
local requests, at = {}, 0

function init(args)
  for line in io.lines(args[1]) do
    local path, kind, body = line:match("^(.-)\t(.-)\t(.*)$")
    requests[#requests + 1] = wrk.format("POST", path, {["Content-Type"] = kind}, body)
  end
  at = math.floor(#requests * tonumber(args[2]))
end

function request()
  at = at % #requests + 1
  return requests[at]
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format("RESULT %d %d %d %d %d %d\n", summary.requests, summary.duration,
    latency:percentile(50), latency:percentile(99), e.connect + e.read + e.write + e.timeout, e.status))
end
