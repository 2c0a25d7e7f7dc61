-- Every change to the job records, each one atomic. ARGV[1] is the channel for notices of
-- changes, and ARGV[2] names the operation. scans.lua and uploads.lua add further ones.
-- A client may repeat any call whose answer it missed.
--
-- job:<id>             hash: the record; per part p, token:<p>, attempts:<p>, result:<p>,
--                      checkpoint:<p>, preview:<p>
-- jobs:<owner>[:<st>]  sorted by submission: an owner's jobs, all or of one status
-- waiting:<lane>       tasks "<id>:<part>", by when their message was published
-- claimed:<lane>       the latest such time among claimed tasks
-- leases               running tasks, by when their lease ends
-- ended, arrays        jobs and uploaded arrays, by when they were last needed
-- refs, holds:<blob>   what needs a stored file: records, and writes in progress
-- unneeded             files that may have lost their last use
-- journal, unsettled   small blobs that are not yet files; and their names, by whose turn it is
-- stale_log            set while the broker's log may still hold the bytes of a deleted blob
-- failing              steps of upkeep, by when the report of their failure lapses

local P = 'robustam:'
local clock = redis.call('TIME')
local now = tonumber(clock[1]) + tonumber(clock[2]) / 1e6
local stamp = string.format('%.6f', now)
local ENDED = {succeeded = true, failed = true, cancelled = true}
local LANES = {'small', 'large'}

local function call(command, key, ...) return redis.call(command, P .. key, ...) end
local function get(id, field) return call('HGET', 'job:' .. id, field) end
local function set(id, ...) return call('HSET', 'job:' .. id, ...) end
local function words(text) return string.gmatch(text or '', '%S+') end
local function split(task) return string.match(task, '^(.*):(%d+)$') end
local function count(name, by) call('HINCRBYFLOAT', 'counters', name, by or 1) end
local function due(key, by) return call('ZRANGEBYSCORE', key, '-inf', string.format('%.6f', by), 'LIMIT', 0, 200) end
-- A notice that is refused must not leave a change half made.
local function announce(id) redis.pcall('PUBLISH', ARGV[1], id) end

-- The small blobs that came with this call. They are kept only if a record comes to need them.
local enclosed = {}

local function refer(blobs, holder)
  for blob in words(blobs) do
    if enclosed[blob] and call('HSETNX', 'journal', blob, enclosed[blob]) == 1 then
      call('ZADD', 'unsettled', stamp, blob)
    end
    call('HINCRBY', 'refs', blob, 1)
    call('ZREM', 'holds:' .. blob, holder)
  end
end

local function is_at_hand(blob, holder)
  return enclosed[blob] or call('HEXISTS', 'refs', blob) == 1 or call('ZSCORE', 'holds:' .. blob, holder)
end

local function leave_journal(blob)
  call('HDEL', 'journal', blob)
  call('ZREM', 'unsettled', blob)
end

local function forget(blobs)
  for blob in words(blobs) do
    if call('HINCRBY', 'refs', blob, -1) <= 0 then
      call('HDEL', 'refs', blob)
      call('ZADD', 'unneeded', stamp, blob)
    end
  end
end

local function replace_blob(id, field, blob, holder)
  local old = get(id, field)
  if not (old or blob) then return end
  refer(blob, holder)
  if blob then set(id, field, blob) else call('HDEL', 'job:' .. id, field) end
  forget(old)
end

local function set_status(id, status)
  local old, owner = get(id, 'status'), get(id, 'owner')
  if old == status then return end
  if old then
    call('ZREM', 'jobs:' .. owner .. ':' .. old, id)
    call('HINCRBY', 'statuses', old, -1)
  end
  if status then
    call('ZADD', 'jobs:' .. owner .. ':' .. status, get(id, 'sequence'), id)
    call('HINCRBY', 'statuses', status, 1)
    set(id, 'status', status)
  end
  if old and not ENDED[status] then announce(id) end
end

local function enqueue(id, part, published)
  call('ZADD', 'waiting:' .. get(id, 'lane'), published, id .. ':' .. part)
end

-- Sends the record and a small result straight to the API process that awaits them.
local function reply(id)
  local channel, content = get(id, 'reply_to'), enclosed[get(id, 'result')]
  if channel and content then
    redis.pcall('PUBLISH', channel, id .. '\n' .. cjson.encode(call('HGETALL', 'job:' .. id)) .. '\n' .. content)
  end
end

local function finish(id, status)
  local waiting, parts = 'waiting:' .. get(id, 'lane'), tonumber(get(id, 'parts'))
  for part = 0, parts > 1 and parts or 0 do
    call('ZREM', waiting, id .. ':' .. part)
    call('ZREM', 'leases', id .. ':' .. part)
    call('HDEL', 'job:' .. id, 'token:' .. part)
    call('DEL', 'trace:' .. id .. ':' .. part)
    replace_blob(id, 'checkpoint:' .. part, false)
    replace_blob(id, 'preview:' .. part, false)
    replace_blob(id, 'result:' .. part, false)
  end
  set(id, 'finished', stamp)
  call('ZADD', 'ended', stamp, id)
  if get(id, 'frames') then
    call('HDEL', 'job:' .. id, 'open', 'closes')
    call('ZREM', 'open', id)
    replace_blob(id, 'state:0', false)
  end
  set_status(id, status)
  reply(id)
  announce(id .. ':ended')
  count(status)
end

local function holds(id, part, token) return get(id, 'token:' .. part) == token end

local function holder_of(id, part, token) return id .. ':' .. part .. ':' .. token end

-- A task that lost its lease can never record what it was writing.
local function drop_dead_holds(blob)
  call('ZREMRANGEBYSCORE', 'holds:' .. blob, '-inf', stamp)
  for _, holder in ipairs(call('ZRANGE', 'holds:' .. blob, 0, -1)) do
    local id, part, token = string.match(holder, '^(.*):(%d+):(.*)$')
    if id and not holds(id, part, token) then call('ZREM', 'holds:' .. blob, holder) end
  end
end

local function give_up_lease(id, part)
  call('HDEL', 'job:' .. id, 'token:' .. part)
  call('ZREM', 'leases', id .. ':' .. part)
end

local function keep_open(id, seconds)
  local closes = string.format('%.6f', now + seconds)
  set(id, 'closes', closes)
  call('ZADD', 'open', closes, id)
end

-- Queues an open scan, unless it runs or is queued. With no message, the reconciler sends one.
local function wake(id, message)
  local lane = get(id, 'lane')
  if get(id, 'token:0') or call('ZSCORE', 'waiting:' .. lane, id .. ':0') then return end
  enqueue(id, 0, message and stamp or 0)
  if message then redis.call('LPUSH', 'robustam.' .. lane .. ':3', message) end
end

-- A round that fails must not end its scan, whose instrument goes on sending frames.
local function end_round(id, failure, message)
  local seen = get(id, 'round')
  give_up_lease(id, 0)
  call('HDEL', 'job:' .. id, 'round', 'problem', 'attempts:0')
  if failure then
    set(id, 'problem', failure)
    replace_blob(id, 'state:0', false)
  else
    set(id, 'shown', seen)
  end
  if get(id, 'frames') ~= seen or not get(id, 'open') then wake(id, message) end
  announce(id)
end

local function forget_pieces(id)
  for _, piece in ipairs(call('LRANGE', 'pieces:' .. id, 0, -1)) do forget(string.match(piece, '^[^\n]*')) end
  call('DEL', 'pieces:' .. id)
end

local function fail(id, failure)
  if get(id, 'round') then return end_round(id, failure) end
  set(id, 'error', failure)
  finish(id, 'failed')
end

-- The task lost its worker. It runs again, unless it has done so too often.
local function lose(id, part, most, failure)
  give_up_lease(id, part)
  count('lost')
  if tonumber(get(id, 'attempts:' .. part)) >= tonumber(most) then
    fail(id, failure)
  else
    enqueue(id, part, 0)
    if get(id, 'parts') == '1' then set_status(id, 'queued') end
  end
end

local function delete_job(id)
  if not ENDED[get(id, 'status')] then finish(id, 'cancelled') end
  forget(get(id, 'blobs'))
  forget(get(id, 'result'))
  forget_pieces(id)
  call('DEL', 'appended:' .. id)
  if get(id, 'once') then call('DEL', 'once:' .. get(id, 'once')) end
  call('ZREM', 'jobs:' .. get(id, 'owner'), id)
  call('ZREM', 'ended', id)
  set_status(id, false)
  call('DEL', 'job:' .. id)
end

local function delete_array(id)
  forget(call('HGET', 'array:' .. id, 'blobs'))
  call('DEL', 'array:' .. id)
  call('ZREM', 'arrays', id)
end

local op = {}

-- Blob, content, blob, content, ..., and then another operation.
function op.enclosing(count, ...)
  local rest = {...}
  for i = 1, 2 * count, 2 do enclosed[rest[i]] = rest[i + 1] end
  return op[rest[2 * count + 1]](unpack(rest, 2 * count + 2))
end

function op.hold(holder, blobs, seconds)
  for blob in words(blobs) do
    if call('EXISTS', 'deleting:' .. blob) == 1 then return 0 end
  end
  for blob in words(blobs) do
    call('ZADD', 'holds:' .. blob, now + seconds, holder)
    call('ZADD', 'unneeded', stamp, blob)
  end
  return 1
end

function op.unhold(holder, blobs)
  for blob in words(blobs) do
    call('ZREM', 'holds:' .. blob, holder)
    -- Even with no hold left: the file may have been written after it was collected.
    call('ZADD', 'unneeded', stamp, blob)
  end
end

-- Holds some journalled blobs, for the caller to write as files. Others get a turn if it fails.
function op.begin_settling(holder, seconds, most)
  local taken = {}
  for _, blob in ipairs(due('unsettled', now)) do
    if #taken < tonumber(most) and op.hold(holder, blob, seconds) == 1 then
      call('ZADD', 'unsettled', now + 10, blob)
      table.insert(taken, blob)
    end
  end
  return taken
end

function op.settled(holder, blobs)
  for blob in words(blobs) do
    -- Without the hold, the file may have been collected since, and the blob journalled anew.
    if call('ZSCORE', 'holds:' .. blob, holder) then leave_journal(blob) end
  end
  op.unhold(holder, blobs)
end

function op.create(id, owner, once, fingerprint, most, blobs, arrays, messages, parts, ...)
  if get(id, 'status') then return {'created', id} end
  local earlier = once ~= '' and call('GET', 'once:' .. once)
  if earlier then return {get(earlier, 'fingerprint') == fingerprint and 'repeated' or 'conflict', earlier} end
  for blob in words(blobs) do
    if not is_at_hand(blob, id) then return {'gone', ''} end
  end
  local prefix = 'jobs:' .. owner
  if call('ZCARD', prefix .. ':queued') + call('ZCARD', prefix .. ':running') >= tonumber(most) then
    return {'full', ''}
  end
  local sequence = call('INCR', 'sequence:' .. owner)
  set(id, 'owner', owner, 'sequence', sequence, 'created', stamp, 'blobs', blobs, 'parts', parts, 'done', 0, ...)
  if once ~= '' then
    set(id, 'once', once, 'fingerprint', fingerprint)
    call('SET', 'once:' .. once, id)
  end
  refer(blobs, id)
  if get(id, 'open') then keep_open(id, get(id, 'open')) end
  for array in words(arrays) do call('ZADD', 'arrays', 'XX', stamp, array) end
  call('ZADD', prefix, sequence, id)
  set_status(id, 'queued')
  for part = 0, parts - 1 do enqueue(id, part, stamp) end
  for message in string.gmatch(messages, '[^\n]+') do
    redis.call('LPUSH', 'robustam.' .. get(id, 'lane') .. ':3', message)
  end
  count('submitted')
  return {'created', id}
end

function op.claim(id, part, token, seconds)
  if not holds(id, part, token) then
    local lane, task = get(id, 'lane'), id .. ':' .. part
    local published = lane and call('ZSCORE', 'waiting:' .. lane, task)
    if not published then return {} end
    call('ZREM', 'waiting:' .. lane, task)
    local is_urgent = call('HDEL', 'job:' .. id, 'urgent:' .. part) == 1
    if not is_urgent and tonumber(published) > tonumber(call('GET', 'claimed:' .. lane) or 0) then
      call('SET', 'claimed:' .. lane, published)
    end
    call('ZADD', 'leases', now + seconds, task)
    set(id, 'token:' .. part, token)
    if get(id, 'open') then
      set(id, 'round', get(id, 'frames'))
    elseif get(id, 'round') then
      call('HDEL', 'job:' .. id, 'round', 'attempts:0')
    end
    call('HINCRBY', 'job:' .. id, 'attempts:' .. part, 1)
    call('HSETNX', 'job:' .. id, 'started', stamp)
    call('DEL', 'trace:' .. id .. ':' .. part)
    set_status(id, 'running')
  end
  return call('HGETALL', 'job:' .. id)
end

-- A job's record, and its result if the journal has that.
function op.look(id)
  return {call('HGETALL', 'job:' .. id), call('HGET', 'journal', get(id, 'result') or '')}
end

function op.renew(id, part, token, seconds, known, ...)
  if not holds(id, part, token) then return 0 end
  call('ZADD', 'leases', now + seconds, id .. ':' .. part)
  local trace, entries = 'trace:' .. id .. ':' .. part, {...}
  local skipped = call('LLEN', trace) - known
  if #entries > skipped then
    call('RPUSH', trace, unpack(entries, math.max(skipped, 0) + 1))
    announce(id)
  end
  return 1
end

-- `kind` is checkpoint, preview, or the state that a round leaves.
function op.keep(id, part, token, kind, blob)
  if not holds(id, part, token) then return 0 end
  replace_blob(id, kind .. ':' .. part, blob, holder_of(id, part, token))
  return 1
end

-- Returns 2 when the last part is in, and the task that joins the parts is waiting.
function op.commit(id, part, token, blob, verdict, seconds, extras)
  if not holds(id, part, token) then return 0 end
  local parts = tonumber(get(id, 'parts'))
  if parts == 1 or tonumber(part) == parts then
    replace_blob(id, 'result', blob, holder_of(id, part, token))
    set(id, 'verdict', verdict, 'done', parts, 'extras', extras)
    finish(id, 'succeeded')
    count('verdict:' .. verdict)
    count('solve_seconds', seconds)
    return 1
  end
  give_up_lease(id, part)
  replace_blob(id, 'result:' .. part, blob, holder_of(id, part, token))
  call('HINCRBYFLOAT', 'job:' .. id, 'spent', seconds)
  announce(id)
  if call('HINCRBY', 'job:' .. id, 'done', 1) < parts then return 1 end
  enqueue(id, parts, stamp)
  set(id, 'urgent:' .. parts, 1)
  return 2
end

function op.fail(id, part, token, failure)
  if not holds(id, part, token) then return 0 end
  fail(id, failure)
  return 1
end

-- The process that got this task's message is dead.
function op.lose(id, part, token, most, failure)
  if holds(id, part, token) then return lose(id, part, most, failure) end
  -- If the task still waits, its message went with the process, and is due again at once.
  local lane = get(id, 'lane')
  if lane then call('ZADD', 'waiting:' .. lane, 'XX', 0, id .. ':' .. part) end
end

-- Through no fault of the job, so the attempt does not count.
function op.hand_back(id, part, token)
  if not holds(id, part, token) then return end
  give_up_lease(id, part)
  call('HINCRBY', 'job:' .. id, 'attempts:' .. part, -1)
  enqueue(id, part, 0)
  if get(id, 'parts') == '1' then set_status(id, 'queued') end
end

function op.cancel(id)
  local status = get(id, 'status')
  if status and not ENDED[status] then finish(id, 'cancelled') end
end

function op.delete(id)
  if get(id, 'status') then delete_job(id) end
end

function op.add_array(id, holder, blobs, ...)
  local earlier = call('HGET', 'array:' .. id, 'blobs')
  refer(blobs, holder)
  forget(earlier)
  call('HSET', 'array:' .. id, 'blobs', blobs, ...)
  call('ZADD', 'arrays', stamp, id)
end

op.delete_array = delete_array

-- Returns lane, task, lane, task, ... to publish again, ahead of the queue.
function op.reconcile(most, failure, expire_leases, patience)
  if expire_leases == '1' then
    for _, task in ipairs(due('leases', now)) do
      local id, part = split(task)
      if get(id, 'token:' .. part) then lose(id, part, most, failure) end
    end
  end
  local again = {}
  for _, lane in ipairs(LANES) do
    -- Queues are first in, first out. So a message is lost if its queue is empty, or if a later
    -- one was claimed. Mere age proves nothing, and would flood a long queue with copies.
    local queue = 'robustam.' .. lane
    local urgent, usual = redis.call('LLEN', queue), redis.call('LLEN', queue .. ':3')
    local before = now - patience
    if usual > 0 then before = math.min(before, tonumber(call('GET', 'claimed:' .. lane) or 0) - 1e-6) end
    if urgent > 0 then before = 0 end
    for _, task in ipairs(due('waiting:' .. lane, math.max(before, 0))) do
      local id, part = split(task)
      enqueue(id, part, stamp)
      set(id, 'urgent:' .. part, 1)
      table.insert(again, lane)
      table.insert(again, task)
    end
  end
  return again
end

function op.expire(seconds)
  for _, id in ipairs(due('ended', now - seconds)) do delete_job(id) end
  for _, id in ipairs(due('arrays', now - seconds)) do delete_array(id) end
end

-- Until `collected`, nobody can take a hold on a file returned here, and so none can rely on it.
function op.collect(grace)
  local doomed = {}
  for _, blob in ipairs(due('unneeded', now - grace)) do
    drop_dead_holds(blob)
    if call('HEXISTS', 'refs', blob) == 1 then
      call('ZREM', 'unneeded', blob)
    elseif call('EXISTS', 'holds:' .. blob) == 1 then
      call('ZADD', 'unneeded', stamp, blob)
    elseif #doomed < 20 then
      call('ZADD', 'unneeded', now + 30, blob)
      if call('SET', 'deleting:' .. blob, 1, 'NX', 'EX', 30) then
        leave_journal(blob)
        table.insert(doomed, blob)
      end
    end
  end
  if #doomed > 0 then call('SET', 'stale_log', 1) end
  return doomed
end

-- Whether the caller is the one to have the log rewritten now.
function op.take_stale_log(pause)
  if call('EXISTS', 'stale_log') == 0 or not call('SET', 'log_pause', 1, 'NX', 'EX', pause) then return 0 end
  return call('DEL', 'stale_log')
end

function op.collected(blobs)
  for blob in words(blobs) do
    call('DEL', 'deleting:' .. blob)
    call('ZREM', 'unneeded', blob)
  end
end

function op.keep_stale_log() call('SET', 'stale_log', 1) end

function op.publish(list, message) redis.call('LPUSH', list, message) end

function op.note_failing(step, seconds) call('ZADD', 'failing', now + seconds, step) end

-- The steps of upkeep that fail, and how many leases ran out long ago with nobody noticing.
function op.health(patience)
  local overdue = call('ZCOUNT', 'leases', '-inf', string.format('%.6f', now - patience))
  return {call('ZRANGEBYSCORE', 'failing', '(' .. stamp, '+inf'), overdue}
end

-- Changes nothing, but is refused whenever a new job, or a notice of one, would be.
function op.try_writing()
  call('SET', 'never_set', 1, 'XX')
  redis.call('PUBLISH', ARGV[1], '')
end
