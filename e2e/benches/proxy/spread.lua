-- Sends the requests of a file in turn. Each of its lines has a path and the value of Authorization.
local requests, position = {}, 0

function init(arguments)
  for line in io.lines(arguments[1]) do
    local path, login = line:match("(%S+) (.*)")
    requests[#requests + 1] = wrk.format("GET", path, { Authorization = login })
  end
end

function request()
  position = position % #requests + 1
  return requests[position]
end
