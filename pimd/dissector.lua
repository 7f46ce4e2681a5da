-- Wireshark dissector for pimd's extensions: tshark -X lua_script:$(pimd dissector) -r FILE
--
-- It stands in front of Wireshark's own PIM and OSPF dissectors and hands them all that is standard.
-- Its fields are named pimd.*. docs/protocol.md draws the formats.

local pimd = Proto("pimd", "pimd extensions")

-- By byte 1 of the header. Those under 0x80 are of PIM type 9, and the others of type 15.
local MESSAGES = {
    [0x00] = "Switch Request", [0x10] = "Switch Coordination", [0x20] = "Switch Accept",
    [0x30] = "Switch Refuse", [0x40] = "Switch Ack", [0x50] = "Switch Nack",
    [0x80] = "QoS Join", [0x81] = "QoS Confirm", [0x90] = "Join-NACK", [0xB0] = "Link State",
    [0x82] = "Join Via", [0xB1] = "Link State Ack", [0xB2] = "Link Probe", [0xB3] = "Link Echo",
    [0xA0] = "COST_QUERY", [0xA1] = "COST_REPLY", [0xA2] = "NEW_RP", [0xA3] = "I_AM_RP",
    [0xA4] = "RP_CONFIRM", [0xA5] = "RP Ask", [0xA6] = "RP Census", [0xA7] = "RP Report",
    [0xA8] = "RP Trace",
    [0xC0] = "Linkcast Join", [0xC1] = "Linkcast Leave", [0xC2] = "Linkcast Accept",
    [0xC3] = "Linkcast Refuse", [0xD0] = "Path Probe", [0xD1] = "Path Echo",
}
local OBJECTIONS = {
    [0] = "none", "delay", "rate", "loss", "no gain", "no switching point", "no measurement",
    "hold-down", "others on the SPT", "no answer",
}
local REASONS = {
    "no bandwidth", "no path", "loop", "no answer", "path lost", "not allowed", "other border",
}
local BGMP_MESSAGES = { "OPEN", "UPDATE", "NOTIFICATION", "KEEPALIVE" }
local BGMP_ATTRIBUTES = {
    [0] = "Join", "Prune", "Group", "Source", "Forwarder Preference", "Poison Reverse",
    [128] = "QoS Join", [129] = "QoS Confirm", [130] = "Join-NACK",
}
local EXTENDED, SWITCH, HELLO = 0x2F, 0x29, 0x20 -- the first byte: version and type
local SWITCH_MARK = 0xFB53 -- which no State Refresh begins with
local CAPABILITIES, DOMAIN, STATION = 65100, 65101, 65102
local CODINGS = { [0] = "SBM", "DBM", "preorder" }
local LINK_STATE_UPDATE, AREA_OPAQUE, OPAQUE_TYPE = 4, 10, 200

local fields, sizes, bits = {}, {}, {}
local function field(kind, size, name, label, ...)
    fields[name], sizes[name] = ProtoField[kind]("pimd." .. name, label, ...), size
end
-- A field of flags. Each further argument is a name and a label, from the lowest bit up.
local function flags(size, name, label, ...)
    field("uint" .. 8 * size, size, name, label, base.HEX)
    bits[name] = {}
    for at, bit in ipairs({ ... }) do
        bits[name][at] = name .. "." .. bit[1]
        field("bool", size, bits[name][at], bit[2], 8 * size, nil, math.floor(2 ^ (at - 1)))
    end
end
field("uint8", 1, "message", "Message", base.HEX, MESSAGES)
field("uint16", 2, "checksum", "Checksum", base.HEX)
field("uint32", 4, "number", "Request number")
field("uint16", 2, "holdtime", "Holdtime (s)")
field("uint64", 8, "rate", "Rate (bit/s)")
field("uint64", 8, "held", "Still reserved (bit/s)")
field("uint8", 1, "reason", "Reason", base.DEC, REASONS)
field("ipv4", 4, "group", "Group")
field("ipv4", 4, "source", "Source")
field("ipv4", 4, "route", "Next hop toward the source")
field("ipv4", 4, "trail", "Has come by router")
field("ipv4", 4, "path", "Reserved from router")
field("ipv4", 4, "link", "Link to avoid")
field("uint32", 4, "sequence", "Sequence number")
field("uint16", 2, "lifetime", "Lifetime (s)")
field("uint16", 2, "cost", "Cost")
field("ipv4", 4, "router", "Router ID")
field("ipv4", 4, "address", "Interface address")
field("uint64", 8, "reservable", "Reservable (bit/s)")
field("uint64", 8, "available", "Available (bit/s)")
field("ipv4", 4, "subnet", "Subnet")
field("uint8", 1, "prefix_length", "Prefix length")
field("ipv4", 4, "neighbor", "Neighbour")
field("uint32", 4, "delay", "Delay (microseconds)")
field("uint32", 4, "token", "Token", base.HEX)
flags(1, "switch", "Flags", { "back", "Back to the shared tree" }, { "for_rp", "For the RP" },
    { "consent", "Consent" }, { "majority", "Majority rule" }, { "measured", "Measured" })
field("uint8", 1, "objection", "Reason", base.DEC, OBJECTIONS)
field("ipv4", 4, "requester", "Requester")
field("uint16", 2, "accepts", "Accepts")
field("uint16", 2, "refuses", "Refuses")
field("uint64", 8, "offered", "Source's rate (bit/s)")
field("uint64", 8, "headroom", "Headroom (bit/s)")
for name, label in pairs({ current = "Present ", other = "Required or expected " }) do
    field("uint32", 4, name .. "_delay", label .. "delay (microseconds)")
    field("uint32", 4, name .. "_loss", label .. "loss (millionths)")
    field("uint64", 8, name .. "_rate", label .. "rate (bit/s)")
end
field("bool", 1, "spt", "Along the source's tree")
field("uint8", 1, "hops", "Hops")
field("bool", 1, "moves_others", "A Join this way would move others")
field("uint64", 8, "packets", "Packets counted")
field("uint64", 8, "octets", "Octets counted")
field("uint64", 8, "clock", "Clock (microseconds)")
field("bool", 1, "periodic", "Periodic")
field("int32", 4, "correction", "Round-trip correction (microseconds)")
field("ipv4", 4, "via", "Has left by")
field("uint32", 4, "epoch", "Epoch")
field("uint32", 4, "holdtime_ms", "Holdtime (ms)")
field("uint32", 4, "lifetime_ms", "Lifetime (ms)")
field("uint32", 4, "overlap_ms", "Overlap (ms)")
field("bool", 1, "appoints", "Appoints")
field("ipv4", 4, "hashed_rp", "Hashed RP")
field("ipv4", 4, "rp", "RP")
field("ipv4", 4, "old_rp", "Old RP")
field("bool", 1, "paper", "By equations 1 to 3")
field("bool", 1, "by_route", "By route metrics")
field("ipv4", 4, "member", "Member's router")
field("ipv4", 4, "other", "Other router")
field("uint64", 8, "halves", "Cost (halves)")
field("ipv4", 4, "candidate", "Candidate RP")
field("bool", 1, "blocked", "Lacks the extension")
field("uint8", 1, "state", "State", base.DEC, { [0] = "walking", "arrived", "blocked" })
field("ipv4", 4, "start", "Start")
field("ipv4", 4, "target", "Target")
field("uint32", 4, "metric", "Route metric")
field("bool", 1, "branch", "For a source-specific branch")
field("ipv4", 4, "border", "Border router")
field("uint16", 2, "length", "Length")
field("uint8", 1, "bgmp", "BGMP message", base.DEC, BGMP_MESSAGES)
field("uint8", 1, "attribute", "Attribute", base.DEC, BGMP_ATTRIBUTES)
field("uint8", 1, "version", "Version")
field("uint8", 1, "error", "Error code")
field("uint8", 1, "suberror", "Error subcode")
field("bool", 1, "poisoned", "On the way to the root")
field("uint8", 1, "incoming", "Incoming link")
field("uint8", 1, "outgoing", "Outgoing link")
field("uint16", 2, "mtu", "MTU")
field("uint32", 4, "station", "Station")
field("uint8", 1, "coding", "Coding", base.DEC, CODINGS, 0xC0)
field("bool", 1, "first_member", "The first router is a member", 8, nil, 0x20)
field("uint8", 1, "words", "Words of the IP header", base.DEC, nil, 0x0F)
field("uint8", 1, "protocol", "Protocol")
field("uint8", 1, "pointer", "P1")
field("uint8", 1, "code_size", "Size of the code")
field("uint8", 1, "sender", "From station")
field("uint8", 1, "receiver", "To station")
field("uint16", 2, "fragment", "Fragment flags and offset", base.HEX)
field("bytes", 0, "code", "Code")
flags(4, "capabilities", "Capabilities", { "qos", "QoS Join and link state" },
    { "switching", "Coordinated switching" }, { "relocation", "RP relocation" },
    { "interdomain", "Join Via" }, { "linkcast", "Linkcast" })
field("uint32", 4, "domain", "Domain")
pimd.fields = fields

-- A place in the bytes. `show` takes field names, and numbers of bytes to pass over.
local Reader = {}
Reader.__index = Reader

local function reader(bytes, tree)
    return setmetatable({ bytes = bytes, tree = tree, at = 0 }, Reader)
end

function Reader:show(...)
    for _, item in ipairs({ ... }) do
        local size = sizes[item] or item
        if sizes[item] then
            local shown = self.tree:add(fields[item], self.bytes(self.at, size))
            for _, bit in ipairs(bits[item] or {}) do
                shown:add(fields[bit], self.bytes(self.at, size))
            end
        end
        self.at = self.at + size
    end
end

function Reader:count(size)
    self.at = self.at + size
    return self.bytes(self.at - size, size):uint()
end

function Reader:each(count, ...)
    for _ = 1, count do
        self:show(...)
    end
end

function Reader:more()
    return self.at < self.bytes:len()
end

local function advert(bytes, tree)
    local r = reader(bytes, tree:add(pimd, bytes(), "Link " .. tostring(bytes(8, 4):ipv4())))
    r:show(2, "cost", "router", "address", "reservable", "available")
    local subnets, neighbors, flows = r:count(2), r:count(2), r:count(2)
    r:show(2)
    r:each(subnets, "subnet", "prefix_length", 3)
    r:each(neighbors, "neighbor", "delay")
    r:each(flows, "source", "group", "rate")
end

local function claim(r, first_list)
    r:show("number", "holdtime")
    local first, second = r:count(1), r:count(1)
    r:show("rate", 4, "group", 2, "source")
    r:each(first, 2, first_list)
    r:each(second, 2, "trail")
end

local BODIES = {
    [0x80] = function(r) claim(r, "route") end,
    [0x81] = function(r) claim(r, "path") end,
    [0x90] = function(r) r:show("number", "reason", 3, "held", 4, "group", 2, "source", 2, "link") end,
    [0xB0] = function(r)
        while r:more() do
            r:show("sequence", "lifetime")
            local length = r:count(2)
            advert(r.bytes(r.at, length):tvb(), r.tree)
            r:show(length)
        end
    end,
    [0xB1] = function(r)
        while r:more() do
            r:show("router", "address", "sequence")
        end
    end,
    [0xB2] = function(r) r:show("token") end,
    [0xB3] = function(r) r:show("token") end,
    [0x82] = function(r) r:show("holdtime", "branch", 5, "group", 2, "source", 2, "border") end,
    [0xA0] = function(r)
        r:show("number", "paper", "by_route")
        local sources, members, others = r:count(2), r:count(2), r:count(2)
        r:show(4, "group")
        r:each(sources, 2, "source")
        r:each(members, 2, "member")
        r:each(others, 2, "other")
    end,
    [0xA1] = function(r) r:show("number", "halves", 4, "group", 2, "candidate") end,
    [0xA6] = function(r) r:show("number", 8, "group", 2, "rp") end,
    [0xA7] = function(r) r:show("number", "blocked", 7, "group", 2, "address") end,
    [0xA8] = function(r)
        r:show("number", "state")
        local hops = r:count(1)
        r:show(6, "group", 2, "candidate", 2, "start", 2, "target")
        r:each(hops, "router", "subnet", "metric")
    end,
    [0xD0] = function(r) r:show("token", "spt", "hops", "periodic", 1, 4, "group", 2, "source") end,
    [0xD1] = function(r)
        r:show("token", "moves_others")
        local hops = r:count(1)
        r:show("periodic", 1, "packets", "octets", "clock", "correction", 4, "group", 2, "source")
        r:each(hops, 2, "via")
    end,
}
for code = 0xC0, 0xC3 do
    BODIES[code] = function(r)
        r:show("holdtime_ms")
        local groups, hops = r:count(2), r:count(1)
        r:show(3, "source")
        r:each(groups, "group")
        r:each(hops, "router", "address", "incoming", "outgoing", "mtu")
    end
end
for code = 0xA2, 0xA5 do
    BODIES[code] = function(r)
        r:show("epoch", "holdtime_ms", "lifetime_ms", "overlap_ms", "appoints", 1)
        local sources = r:count(2)
        r:show(4, "group", 2, "hashed_rp", 2, "rp", 2, "old_rp")
        r:each(sources, 2, "source")
    end
end
for code = 0x00, 0x50, 0x10 do
    BODIES[code] = function(r)
        r:show(2, "switch", "objection", "requester", "number", "accepts", "refuses", "offered")
        r:show("headroom", "current_delay", "current_loss", "current_rate")
        r:show("other_delay", "other_loss", "other_rate", 4, "group", 2, "source")
    end
end

local function is_ours(bytes, first, code)
    if not BODIES[code] then
        return false
    elseif code >= 0x80 then
        return first == EXTENDED
    end
    return first == SWITCH and bytes:len() >= 6 and bytes(4, 2):uint() == SWITCH_MARK
end

local function guarded(tree, dissect)
    if not pcall(dissect) then
        tree:add_expert_info(PI_MALFORMED, PI_ERROR, "The message ends before its fields do")
    end
end

local function hello_options(bytes, tree)
    local at = 4
    while at + 8 <= bytes:len() do
        local kind, length = bytes(at, 2):uint(), bytes(at + 2, 2):uint()
        if kind == CAPABILITIES and length == 4 then
            reader(bytes(at, 8):tvb(), tree:add(pimd, bytes(at, 8))):show(4, "capabilities")
        elseif (kind == DOMAIN or kind == STATION) and length == 4 then
            local option = kind == DOMAIN and fields.domain or fields.station
            tree:add(pimd, bytes(at, 8)):add(option, bytes(at + 4, 4))
        end
        at = at + 4 + length
    end
end

local function opaque_lsas(bytes, tree)
    local at = 28
    while at + 20 <= bytes:len() do
        local length = math.max(20, bytes(at + 18, 2):uint())
        if bytes(at + 3, 1):uint() == AREA_OPAQUE and bytes(at + 4, 1):uint() == OPAQUE_TYPE then
            if length > 20 then
                guarded(tree, function() advert(bytes(at + 20, length - 20):tvb(), tree) end)
            end
        end
        at = at + length
    end
end

local by_protocol = DissectorTable.get("ip.proto")
local standard = { pim = by_protocol:get_dissector(103), ospf = by_protocol:get_dissector(89) }

function pimd.dissector(bytes, info, tree)
    local first, code = bytes(0, 1):uint(), bytes:len() >= 4 and bytes(1, 1):uint()
    if is_ours(bytes, first, code) then
        info.cols.protocol, info.cols.info = "PIMv2", MESSAGES[code]
        local own = tree:add(pimd, bytes(), "PIM " .. MESSAGES[code])
        guarded(own, function()
            local r = reader(bytes, own)
            r:show(1, "message", "checksum")
            BODIES[code](r)
        end)
    else
        standard.pim:call(bytes, info, tree)
        if first == HELLO then
            hello_options(bytes, tree)
        end
    end
    return bytes:len()
end

local in_ospf = Proto("pimd_ospf", "pimd link state in OSPF")

function in_ospf.dissector(bytes, info, tree)
    standard.ospf:call(bytes, info, tree)
    if bytes:len() >= 28 and bytes(0, 1):uint() == 2 and bytes(1, 1):uint() == LINK_STATE_UPDATE then
        opaque_lsas(bytes, tree)
    end
    return bytes:len()
end

local bgmp = Proto("pimd_bgmp", "Border Gateway Multicast Protocol")

-- Adds what they say to `words`.
local function attributes(bytes, tree, words)
    local at = 0
    while at < bytes:len() do
        local whole, kind = bytes(at, math.max(4, bytes(at, 2):uint())), bytes(at + 2, 1):uint()
        local r = reader(whole:tvb(), tree:add(pimd, whole, BGMP_ATTRIBUTES[kind] or "Unknown"))
        r:show("length", "attribute")
        if kind == 2 or kind == 3 then
            r:show(1, kind == 2 and "group" or "source", whole(3, 1):uint() >= 32 and 4 or 0)
        elseif BGMP_ATTRIBUTES[kind] then
            table.insert(words, BGMP_ATTRIBUTES[kind])
            r:show(kind == 5 and "poisoned" or kind == 130 and "reason" or kind == 4 and 5 or 1)
        end
        if kind >= 128 and BGMP_ATTRIBUTES[kind] then
            r:show("number", "rate", "holdtime")
            r:each(r:count(2), "router")
        end
        if BGMP_ATTRIBUTES[kind] and r:more() then
            attributes(r.bytes(r.at):tvb(), r.tree, words)
        end
        at = at + whole:len()
    end
end

local function bgmp_message(bytes, info, tree)
    local kind = bytes(2, 1):uint()
    local words, own = { "BGMP " .. (BGMP_MESSAGES[kind] or "?") }, tree:add(bgmp, bytes())
    guarded(own, function()
        local r = reader(bytes, own)
        r:show("length", "bgmp", 1)
        if kind == 1 then
            r:show("version", 1, "holdtime", "router")
        elseif kind == 2 then
            attributes(bytes(4):tvb(), own, words)
        elseif kind == 3 then
            r:show("error", "suberror")
        end
    end)
    info.cols.protocol = "BGMP"
    info.cols.info:append(table.concat(words, " ") .. "; ")
    return bytes:len()
end

function bgmp.dissector(bytes, info, tree)
    local function length(whole, _, at)
        return math.max(4, whole(at, 2):uint())
    end
    info.cols.info = ""
    dissect_tcp_pdus(bytes, tree, 4, length, bgmp_message)
    return bytes:len()
end

local linkcast = Proto("pimd_linkcast", "Linkcast")

function linkcast.dissector(bytes, info, tree)
    local own = tree:add(linkcast, bytes(0, math.min(8, bytes:len())))
    guarded(own, function()
        local r, size, words = reader(bytes, own), bytes(3, 1):uint(), bytes(0, 1):uint() % 16
        own:add(fields.first_member, bytes(0, 1))
        own:add(fields.words, bytes(0, 1))
        r:show("coding", "protocol", "pointer", "code_size", "sender", "receiver", "fragment")
        own:add(fields.code, bytes(8, size))
        if bytes(6, 2):uint() % 0x4000 == 0 then -- no fragment
            by_protocol:try(bytes(1, 1):uint(), bytes(size + 4 * words - 12):tvb(), info, tree)
        end
        local coding = CODINGS[math.floor(bytes(0, 1):uint() / 64)] or "?"
        info.cols.info = string.format("%s of %d bytes, P1 %d", coding, size, bytes(2, 1):uint())
    end)
    info.cols.protocol = "Linkcast"
    return bytes:len()
end

by_protocol:add(253, linkcast)
DissectorTable.get("tcp.port"):add(264, bgmp)
by_protocol:add(103, pimd)
by_protocol:add(89, in_ospf)
