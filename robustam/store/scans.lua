-- Open scans, whose frames arrive in pieces. This continues ledger.lua.
--
-- job:<id> also has    open, closes: while frames are taken; frames, bytes, frame_kind, position_kind;
--                      pieces: until they are joined; round: the frames of the round that runs;
--                      shown, problem: how the last round went; state:0: what it left for the next
-- pieces:<id>          list: for each piece its blobs, a line break, and its arrays as JSON
-- appended:<id>        hash: the fingerprint of the piece that each idempotency key stands for
-- open                 open jobs, by when they close of themselves

local function close(id, message)
  call('HDEL', 'job:' .. id, 'open', 'closes')
  call('ZREM', 'open', id)
  wake(id, message)
  announce(id)
end

function op.append(id, holder, key, fingerprint, blobs, piece, frames, bytes, most, frame_kind, position_kind, seconds, message)
  if not get(id, 'status') then return 'deleted' end
  local earlier = key ~= '' and call('HGET', 'appended:' .. id, key)
  if earlier then return earlier == fingerprint and 'repeated' or 'conflict' end
  if not get(id, 'open') then return 'closed' end
  for blob in words(blobs) do
    if not is_at_hand(blob, holder) then return 'gone' end
  end
  if (get(id, 'frame_kind') or frame_kind) ~= frame_kind then return 'frame_kind' end
  if (get(id, 'position_kind') or position_kind) ~= position_kind then return 'position_kind' end
  if get(id, 'frames') + frames > tonumber(get(id, 'planned') or math.huge) then return 'unplanned' end
  if get(id, 'bytes') + bytes > tonumber(most) then return 'full' end
  call('RPUSH', 'pieces:' .. id, blobs .. '\n' .. piece)
  refer(blobs, holder)
  if key ~= '' then call('HSET', 'appended:' .. id, key, fingerprint) end
  set(id, 'frame_kind', frame_kind, 'position_kind', position_kind)
  for field, more in pairs({pieces = 1, frames = frames, bytes = bytes}) do
    call('HINCRBY', 'job:' .. id, field, more)
  end
  keep_open(id, seconds)
  wake(id, message)
  announce(id)
  return 'added'
end

function op.close(id, message)
  if get(id, 'open') then close(id, message) end
end

function op.close_forgotten()
  for _, id in ipairs(due('open', now)) do
    set(id, 'forgotten', 1)
    close(id)
  end
end

function op.stop(id, message)
  local status = get(id, 'status')
  if not status or ENDED[status] then return end
  local frames = get(id, 'frames')
  if frames == '0' or not (frames or get(id, 'started')) then return finish(id, 'cancelled') end
  set(id, 'stop', 1)
  op.close(id, message)
end

function op.end_round(id, part, token, message)
  if holds(id, part, token) then end_round(id, false, message) end
end

-- The pieces have been joined, which makes the job like any other.
function op.seal(id, part, token, blobs, spec)
  if not holds(id, part, token) then return 0 end
  refer(blobs, holder_of(id, part, token))
  forget(get(id, 'blobs'))
  forget_pieces(id)
  set(id, 'blobs', blobs, 'spec', spec)
  call('HDEL', 'job:' .. id, 'pieces', 'problem')
  return 1
end
