-- Arguments: the first visitor's number, how far apart two visitors are, and
-- whether to send only the required fields.
-- With a step of 0 one visitor asks again and again.
local number, step, minimal
local agent = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0.0.0 Safari/537.36"
local head = "POST /v1/resets HTTP/1.1\r\nHost: gate\r\nAuthorization: Bearer the-key-of-the-benchmark\r\nContent-Type: application/json\r\nContent-Length: "

function init(args)
  number, step, minimal = tonumber(args[1]), tonumber(args[2]), args[3] == "true"
end

-- Each visitor has an account, an address, a device and a /24 to itself.
function request()
  number = number + step
  local optional = minimal and "" or string.format(',"email":"user%d@example.com","device":"device-%d","user_agent":"%s"', number, number, agent)
  local body = string.format('{"account":"user-%d","ip":"%d.%d.%d.7"%s}',
    number, math.floor(number / 65536) % 256, math.floor(number / 256) % 256, number % 256, optional)
  return head .. #body .. "\r\n\r\n" .. body
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format("result %d %d %d %d\n", summary.requests, summary.duration, latency:percentile(99),
    e.connect + e.read + e.write + e.status + e.timeout))
end
