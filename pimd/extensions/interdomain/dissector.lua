-- The Wireshark dissector of BGMP (RFC 3913), with pimd's three attributes for reservations.
--
-- This file becomes part of pimd's dissector, which defines `field`, `reader`, `guarded` and
-- `pimd`. A reader `r` steps through bytes: `r:show` adds a field to the tree, `r:count` reads a
-- number, and `r:skip` ignores bytes. `guarded` marks a message as malformed if reading it fails.

local OPEN, UPDATE, NOTIFICATION = 1, 2, 3
local GROUP, SOURCE, FWDR_PREF, POISON_REVERSE, QOS_JOIN, JOIN_NACK = 2, 3, 4, 5, 128, 130
local MESSAGES = { "OPEN", "UPDATE", "NOTIFICATION", "KEEPALIVE" }
local ATTRIBUTES = {
    [0] = "Join", "Prune", "Group", "Source", "Forwarder Preference", "Poison Reverse",
    [128] = "QoS Join", [129] = "QoS Confirm", [130] = "Join-NACK",
}
local bgmp = Proto("pimd_bgmp", "Border Gateway Multicast Protocol")

field("uint16", "pimd.length", "Length")
field("uint8", "pimd.bgmp", "BGMP message", base.DEC, MESSAGES)
field("uint8", "pimd.attribute", "Attribute", base.DEC, ATTRIBUTES)
field("uint8", "pimd.version", "Version")
field("uint8", "pimd.error", "Error code")
field("uint8", "pimd.suberror", "Error subcode")
field("bool", "pimd.poisoned", "On the way to the root")
field("uint32", "pimd.number", "Request number")
field("uint64", "pimd.rate", "Rate (bit/s)")
field("ipv4", "pimd.router", "Router ID")

-- Shows the fields between an attribute's type and the attributes that are nested in it.
local function show_value(r, kind)
    if kind == GROUP or kind == SOURCE then
        local has_mask = r:count(1) >= 32 -- the top three bits are the encoding; 0 has no mask
        r:show(kind == GROUP and "pimd.group" or "pimd.source", 4)
        r:skip(has_mask and 4 or 0)
    elseif kind == POISON_REVERSE then
        r:show("pimd.poisoned", 1)
    elseif kind == JOIN_NACK then
        r:show("pimd.reason", 1)
    else
        r:skip(kind == FWDR_PREF and 5 or 1) -- a reserved byte, and FWDR_PREF's four-byte value
    end
    if kind >= QOS_JOIN then
        r:show("pimd.number", 4)
        r:show("pimd.rate", 8)
        r:show("pimd.holdtime", 2)
        for _ = 1, r:count(2) do
            r:show("pimd.router", 4)
        end
    end
end

-- Shows a list of attributes, and adds their names to `summary` for the Info column.
local function show_attributes(bytes, tree, summary)
    local at = 0
    while at < bytes:len() do
        local whole, kind = bytes(at, math.max(4, bytes(at, 2):uint())), bytes(at + 2, 1):uint()
        local r = reader(whole:tvb(), tree:add(pimd, whole, ATTRIBUTES[kind] or "Unknown"))
        r:show("pimd.length", 2)
        r:show("pimd.attribute", 1)
        if ATTRIBUTES[kind] then
            if kind ~= GROUP and kind ~= SOURCE then
                table.insert(summary, ATTRIBUTES[kind])
            end
            show_value(r, kind)
            if r:more() then
                show_attributes(r.bytes(r.at):tvb(), r.tree, summary)
            end
        end
        at = at + whole:len()
    end
end

local function show_message(bytes, info, tree)
    local kind = bytes(2, 1):uint()
    local summary, subtree = { "BGMP " .. (MESSAGES[kind] or "?") }, tree:add(bgmp, bytes())
    guarded(subtree, function()
        local r = reader(bytes, subtree)
        r:show("pimd.length", 2)
        r:show("pimd.bgmp", 1)
        r:skip(1)
        if kind == OPEN then
            r:show("pimd.version", 1)
            r:skip(1)
            r:show("pimd.holdtime", 2)
            r:show("pimd.router", 4)
        elseif kind == UPDATE then
            show_attributes(bytes(4):tvb(), subtree, summary)
        elseif kind == NOTIFICATION then
            r:show("pimd.error", 1)
            r:show("pimd.suberror", 1)
        end
    end)
    info.cols.protocol = "BGMP"
    info.cols.info:append(table.concat(summary, " ") .. "; ")
    return bytes:len()
end

function bgmp.dissector(bytes, info, tree)
    local function length(whole, _, at)
        return math.max(4, whole(at, 2):uint())
    end
    info.cols.info = ""
    dissect_tcp_pdus(bytes, tree, 4, length, show_message)
    return bytes:len()
end

DissectorTable.get("tcp.port"):add(264, bgmp)
