-- The Wireshark dissector of Linkcast's data header, which encapsulation.py describes.
--
-- This file becomes part of pimd's dissector, which defines `field`, `fields`, `reader`, `guarded`
-- and `by_protocol` (Wireshark's table of IP protocols). `r:show` adds the next bytes to the tree
-- as a field. `guarded` marks a packet as malformed if reading it fails.

local HEADER_SIZE = 8 -- without the tree code
local IP_HEADER_SIZE = 20 -- of IPv4, without options; over IPv6 the header also claims this size
local IPV6_FRAGMENT = 44 -- the protocol number of the Fragment header

local CODINGS = { [0] = "SBM", "DBM", "preorder" }
local linkcast = Proto("pimd_linkcast", "Linkcast")

field("uint8", "pimd.coding", "Coding", base.DEC, CODINGS, 0xC0)
field("bool", "pimd.first_member", "The first router is a member", 8, nil, 0x20)
field("bool", "pimd.has_origin", "The code ends with the origin", 8, nil, 0x10)
field("uint8", "pimd.words", "Words of the IP header", base.DEC, nil, 0x0F)
field("uint8", "pimd.protocol", "Protocol")
field("uint8", "pimd.pointer", "P1")
field("uint8", "pimd.code_size", "Size of the code")
field("uint8", "pimd.sender", "From station")
field("uint8", "pimd.receiver", "To station")
field("uint16", "pimd.fragment", "Fragment flags and offset", base.HEX)
field("bytes", "pimd.code", "Code")

function linkcast.dissector(bytes, info, tree)
    local subtree = tree:add(linkcast, bytes(0, math.min(HEADER_SIZE, bytes:len())))
    guarded(subtree, function()
        local r, size = reader(bytes, subtree), bytes(3, 1):uint()
        local words = bytes(0, 1):uint() % 16 -- the length of the original IP header
        subtree:add(fields["pimd.first_member"], bytes(0, 1))
        subtree:add(fields["pimd.has_origin"], bytes(0, 1))
        subtree:add(fields["pimd.words"], bytes(0, 1))
        for _, name in ipairs({ "coding", "protocol", "pointer", "code_size", "sender", "receiver" }) do
            r:show("pimd." .. name, 1)
        end
        r:show("pimd.fragment", 2)
        subtree:add(fields["pimd.code"], bytes(HEADER_SIZE, size))
        local is_fragment = bytes(6, 2):uint() % 0x4000 ~= 0 or bytes(1, 1):uint() == IPV6_FRAGMENT
        if not is_fragment then -- this is about the packet inside
            local options_size = 4 * words - IP_HEADER_SIZE -- the IP options follow the code
            local payload = bytes(HEADER_SIZE + size + options_size)
            by_protocol:try(bytes(1, 1):uint(), payload:tvb(), info, tree)
        end
        local coding = CODINGS[math.floor(bytes(0, 1):uint() / 64)] or "?" -- the top two bits
        info.cols.info = string.format("%s of %d bytes, P1 %d", coding, size, bytes(2, 1):uint())
    end)
    info.cols.protocol = "Linkcast"
    return bytes:len()
end

by_protocol:add(253, linkcast)
