-- Every operation on one set. None takes time in proportion to the set's size.
--
-- The keys, in version 1 of the format:
--   head      a hash of the fields in FIELDS
--   values    a hash from each object's key to its value
--   metas     a hash from each key to "accesses used_at expires_at", the last of which may be empty
--   uses      the keys, sorted by used_at
--   expiries  the keys that expire, sorted by expires_at
--   log       a list of "number stamp" or "number stamp key"
--   versions  a list of the set's latest versions
--
-- The arguments are the operation, the highest version that the caller has seen, the gate as it
-- knows it, and then the operation's own. Lua's numbers are floats, so large ones stay text.
local head_key, values, metas, uses, expiries, log, versions = unpack(KEYS)
local operation, seen, gate = ARGV[1], tonumber(ARGV[2]), ARGV[3]
local call = redis.call

local FIELDS = { 'version', 'gate', 'objects', 'bytes', 'expiring', 'term', 'note', 'entry', 'stamp' }
local EMPTY = { 0, '0', 0, 0, 0, '', '', 0, '0' }
local KEPT_VERSIONS = 4096
local head, loss = {}, ''

local function digits(number)
    return string.format('%.0f', number)
end

local function load()
    local stored = call('HMGET', head_key, unpack(FIELDS))
    for at, field in ipairs(FIELDS) do
        local value = stored[at] or EMPTY[at]
        head[field] = type(EMPTY[at]) == 'number' and tonumber(value) or value
    end
end

-- A version is the time in microseconds, so a server that has lost one does not come to it again,
-- and a new set starts above one that had its name before. The fields that are named get the new
-- version as their value, which they therefore never had.
local function save(...)
    local time = call('TIME')
    head.version = math.max(time[1] * 1000000 + time[2], head.version + 1, seen + 1)
    call('RPUSH', versions, digits(head.version))
    call('LTRIM', versions, -KEPT_VERSIONS, -1)
    for _, field in ipairs({ ... }) do
        head[field] = digits(head.version)
    end
    local pairs = {}
    for _, field in ipairs(FIELDS) do
        local value = head[field]
        pairs[#pairs + 1] = field
        pairs[#pairs + 1] = type(value) == 'number' and digits(value) or value
    end
    call('HSET', head_key, unpack(pairs))
end

-- Whether the caller has seen a version that is no part of this set's past.
local function lacks_seen(oldest)
    return oldest and seen ~= head.version and seen >= oldest
        and not call('LPOS', versions, digits(seen), 'RANK', -1)
end

-- Evicted keys would leave the others telling lies, and lost writes would uncover replaced values.
local function check()
    local oldest = tonumber(call('LINDEX', versions, 0) or '')
    if head.version > 0 and lacks_seen(oldest) then
        loss = 'has gone back in time'
    elseif call('HLEN', values) ~= head.objects or call('HLEN', metas) ~= head.objects
        or call('ZCARD', uses) ~= head.objects or call('ZCARD', expiries) ~= head.expiring
        or (head.version > 0) ~= (oldest ~= nil) then
        loss = 'has lost some of its keys'
    else
        return
    end
    local is_held, note = head.term ~= '', head.note
    call('UNLINK', unpack(KEYS))
    load()
    -- A new term makes the holders drop their memory. Until they notice they still have their
    -- leases, so the note stays, and the next owner has to wait those out.
    head.note = note
    save('gate', is_held and 'term' or nil)
end

local function entries(from)
    local count = head.entry - math.max(from, 1) + 1
    return count > 0 and call('LRANGE', log, digits(-count), -1) or {}
end

local function append(stamp, keep, key)
    head.entry, head.stamp = head.entry + 1, stamp
    call('RPUSH', log, digits(head.entry) .. ' ' .. stamp .. (key and ' ' .. key or ''))
    call('LTRIM', log, '-' .. keep, -1)
end

-- The keys that the log names after `since`, or nil for all keys.
local function named_since(since)
    local named, later = {}, entries(since + 1)
    if #later ~= head.entry - since then
        return nil
    end
    for _, entry in ipairs(later) do
        local key = string.match(entry, '^%d+ %d+ (.*)$')
        if not key then
            return nil
        end
        named[key] = true
    end
    return named
end

local function summary(key, meta)
    return { key, call('HSTRLEN', values, key), meta }
end

local function set_meta(key, accesses, used_at, expires_at)
    call('HSET', metas, key, accesses .. ' ' .. used_at .. ' ' .. expires_at)
    call('ZADD', uses, used_at, key)
    if expires_at == '' then
        head.expiring = head.expiring - call('ZREM', expiries, key)
    else
        head.expiring = head.expiring + call('ZADD', expiries, expires_at, key)
    end
end

local operations = {}

function operations.read()
    return { call('HGET', values, ARGV[4]), call('HGET', metas, ARGV[4]), head.entry, head.stamp }
end

function operations.usage()
    return { head.objects, head.bytes }
end

function operations.scan()
    local page, objects = call('HSCAN', metas, ARGV[4], 'COUNT', 500), {}
    for at = 1, #page[2], 2 do
        objects[#objects + 1] = summary(page[2][at], page[2][at + 1])
    end
    return { page[1], objects }
end

function operations.first()
    local objects = {}
    for at, key in ipairs(call('ZRANGE', ARGV[4] == 'uses' and uses or expiries, ARGV[5], ARGV[6])) do
        objects[at] = summary(key, call('HGET', metas, key))
    end
    return objects
end

function operations.head()
    return head.term ~= '' and { head.term, head.note, head.entry, head.stamp }
end

function operations.log()
    return entries(tonumber(ARGV[4]))
end

-- The caller does not choose the gate, or a copy of this call that came late could reopen an old one.
function operations.settle()
    save('gate')
    return true
end

function operations.swap()
    if head.term ~= ARGV[4] or head.note ~= ARGV[5] then
        return 0
    end
    if head.term ~= ARGV[6] then
        call('UNLINK', log)
        head.entry, head.stamp = 0, '0'
    end
    head.term, head.note = ARGV[6], ARGV[7]
    save()
    return 1
end

-- This and `write` start with a guard, whose fields are empty where they do not apply.
function operations.clear()
    local term, _, stamp, keep = unpack(ARGV, 4, 7)
    if term ~= '' and term ~= head.term then
        return 0
    end
    call('UNLINK', values, metas, uses, expiries)
    head.objects, head.bytes, head.expiring = 0, 0, 0
    if stamp ~= '' then
        append(stamp, keep)
    end
    save()
    return 1
end

-- Each change is its kind, key and value, then the three numbers of its meta.
function operations.write()
    local term, since, stamp, keep = unpack(ARGV, 4, 7)
    if term ~= '' and term ~= head.term then
        return false
    end
    local named = since == '' and {} or named_since(tonumber(since))
    local objects, bytes, skipped, made, last_key = 0, 0, {}, 0, nil
    for at = 8, #ARGV, 6 do
        local kind, key, value = unpack(ARGV, at, at + 2)
        if not named or named[key] then
            skipped[#skipped + 1] = key
        else
            made, last_key = made + 1, key
            local is_there = call('HEXISTS', metas, key) == 1
            if is_there and kind ~= 'touch' then
                objects, bytes = objects + 1, bytes + call('HSTRLEN', values, key)
            end
            if kind == 'put' then
                call('HSET', values, key, value)
                head.objects, head.bytes = head.objects + 1, head.bytes + #value
            end
            if kind == 'remove' then
                call('HDEL', values, key)
                call('HDEL', metas, key)
                call('ZREM', uses, key)
                head.expiring = head.expiring - call('ZREM', expiries, key)
            elseif kind == 'put' or is_there then
                set_meta(key, unpack(ARGV, at + 3, at + 5))
            end
        end
    end
    head.objects, head.bytes = head.objects - objects, head.bytes - bytes
    local is_logged = made > 0 and stamp ~= ''
    if is_logged then
        append(stamp, keep, made == 1 and last_key)
    end
    if made > 0 then
        save()
    end
    return { objects, bytes, skipped, is_logged and head.entry }
end

local has_puts = false
for at = 8, operation == 'write' and #ARGV or 0, 6 do
    has_puts = has_puts or ARGV[at] == 'put'
end
-- A server decides at a script's first write whether to take them all. This one changes nothing. A
-- replica refuses it, and so is never read. A full server takes it, and so still serves the rest. A
-- primary that takes no writes, for want of replicas or of a disk, can still be read.
if not has_puts then
    local reply = redis.pcall('HDEL', head_key, '')
    if type(reply) == 'table' and string.find(reply.err, 'READONLY', 1, true) then
        return redis.error_reply('READONLY a replica may be behind')
    end
end
load()
check()
if has_puts then
    -- This is the write that a full server refuses, before any change is made.
    call('HSETNX', head_key, 'gate', head.gate)
end
if (operation == 'write' or operation == 'clear') and gate ~= head.gate then
    return { digits(head.version), head.gate, loss, 1, false }
end
local answer = operations[operation]()
return { digits(head.version), head.gate, loss, 0, answer }
