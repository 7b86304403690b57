-- wrk script. Arguments: path, number of organizations, events a request, and a prefix that makes ids new.
local path, organizations, batch, prefix
local sent = 0
local head

function init(args)
  path, organizations, batch, prefix = args[1], tonumber(args[2]), tonumber(args[3]), args[4]
  head = "POST " .. path .. " HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer service-key-for-tests\r\n"
    .. "Content-Type: application/json\r\nContent-Length: "
end

local function event()
  sent = sent + 1
  -- A prime stride visits every organization, in an order that is no help to an index.
  local subject = '{"organizationId":"org-' .. (sent * 7919) % organizations .. '","eventType":"call","quantity":1'
  if path == "/entitlements/check" then return subject .. "}" end
  return subject .. ',"businessId":"' .. prefix .. "-" .. sent .. '"}'
end

function request()
  local body
  if path == "/usage" then
    local events = {}
    for i = 1, batch do events[i] = event() end
    body = '{"events":[' .. table.concat(events, ",") .. "]}"
  else
    body = event()
  end
  return head .. #body .. "\r\n\r\n" .. body
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format('{"rate":%f,"median":%d,"p99":%d,"errors":%d}\n',
    summary.requests / summary.duration * 1e6, latency:percentile(50), latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
