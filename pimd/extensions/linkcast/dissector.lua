-- Linkcast's data header.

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
    local own = tree:add(linkcast, bytes(0, math.min(8, bytes:len())))
    guarded(own, function()
        local r, size, words = reader(bytes, own), bytes(3, 1):uint(), bytes(0, 1):uint() % 16
        own:add(fields["pimd.first_member"], bytes(0, 1))
        own:add(fields["pimd.has_origin"], bytes(0, 1))
        own:add(fields["pimd.words"], bytes(0, 1))
        for _, name in ipairs({ "coding", "protocol", "pointer", "code_size", "sender", "receiver" }) do
            r:show("pimd." .. name, 1)
        end
        r:show("pimd.fragment", 2)
        own:add(fields["pimd.code"], bytes(8, size))
        if bytes(6, 2):uint() % 0x4000 == 0 then -- the packet inside is not a fragment
            by_protocol:try(bytes(1, 1):uint(), bytes(size + 4 * words - 12):tvb(), info, tree)
        end
        local coding = CODINGS[math.floor(bytes(0, 1):uint() / 64)] or "?"
        info.cols.info = string.format("%s of %d bytes, P1 %d", coding, size, bytes(2, 1):uint())
    end)
    info.cols.protocol = "Linkcast"
    return bytes:len()
end

by_protocol:add(253, linkcast)
