-- Files that arrive in chunks. This continues ledger.lua.
--
-- upload:<id>          hash: owner, filename, size, received, chunks, and their blobs in order
-- uploads              by when they are given up
-- uploads:<owner>      set

local function upload(id) return call('HGETALL', 'upload:' .. id) end
local function of_upload(id, field) return call('HGET', 'upload:' .. id, field) end

function op.begin_upload(id, owner, most, seconds, ...)
  if not of_upload(id, 'owner') then
    if call('SCARD', 'uploads:' .. owner) >= tonumber(most) then return {} end
    call('HSET', 'upload:' .. id, 'owner', owner, 'received', 0, 'chunks', 0, 'blobs', '', ...)
    call('SADD', 'uploads:' .. owner, id)
  end
  call('ZADD', 'uploads', now + seconds, id)
  return upload(id)
end

-- Gives the upload if the chunk was added, which it is only at the end of what is there.
function op.add_chunk(id, holder, offset, size, blob, seconds)
  if of_upload(id, 'received') ~= offset then return {} end
  call('HSET', 'upload:' .. id, 'blobs', of_upload(id, 'blobs') .. ' ' .. blob)
  call('HINCRBY', 'upload:' .. id, 'received', size)
  call('HINCRBY', 'upload:' .. id, 'chunks', 1)
  refer(blob, holder)
  call('ZADD', 'uploads', now + seconds, id)
  return upload(id)
end

function op.delete_upload(id)
  local owner = of_upload(id, 'owner')
  if not owner then return end
  forget(of_upload(id, 'blobs'))
  call('SREM', 'uploads:' .. owner, id)
  call('ZREM', 'uploads', id)
  call('DEL', 'upload:' .. id)
end

function op.drop_abandoned_uploads()
  for _, id in ipairs(due('uploads', now)) do op.delete_upload(id) end
end
