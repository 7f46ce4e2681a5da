-- The dissector's entry point, which is registered with Wireshark for PIM (IP protocol 103). This
-- is the last part of the dissector, and uses the definitions of library.lua.

local HELLO = 0x20 -- the first byte of the header: version and type
local standard_pim = by_protocol:get_dissector(103)

field("uint8", "pimd.message", "Message", base.HEX, titles)
field("uint16", "pimd.checksum", "Checksum", base.HEX)
field("uint32", "pimd.capabilities", "Capabilities", base.HEX)
pimd.fields = fields

table.sort(capability_bits, function(a, b) return a.mask < b.mask end)
hello_option(CAPABILITIES, 4, function(r)
    local range = r.bytes(r.at, 4)
    local shown = r.tree:add(fields["pimd.capabilities"], range)
    for _, bit in ipairs(capability_bits) do
        shown:add(fields[bit.name], range)
    end
end)

-- Shows the Hello options of pimd's extensions. The options follow the 4-byte PIM header. Each has
-- 2 bytes of type and 2 bytes of length before its value.
local function show_hello_options(bytes, tree, ipv6)
    local at = 4
    while at + 4 <= bytes:len() do
        local option, size = hello_options[bytes(at, 2):uint()], bytes(at + 2, 2):uint()
        local expected = option and (ipv6 and option.ipv6_size or option.size)
        if expected == size and at + 4 + size <= bytes:len() then
            local r = reader(bytes(at, 4 + size):tvb(), tree:add(pimd, bytes(at, 4 + size)), ipv6)
            r:skip(4)
            option.body(r)
        end
        at = at + 4 + size
    end
end

-- Returns the extension's message that the bytes hold, or nil.
local function find_message(bytes)
    local found = bytes:len() >= 4 and messages[bytes(0, 2):uint()]
    if not found or found.mark == "" then
        return found or nil
    end
    local size = math.floor(#found.mark / 2) -- the mark has two hexadecimal digits for each byte
    local has_mark = bytes:len() >= 4 + size and bytes(4, size):bytes():tohex() == found.mark
    return has_mark and found or nil
end

function pimd.dissector(bytes, info, tree)
    local found = find_message(bytes)
    if found then
        info.cols.protocol, info.cols.info = "PIMv2", found.title
        local subtree = tree:add(pimd, bytes(), "PIM " .. found.title)
        guarded(subtree, function()
            local r = reader(bytes, subtree, is_ipv6(info))
            r:skip(1) -- version and type
            r:show("pimd.message", 1)
            r:show("pimd.checksum", 2)
            found.body(r)
        end)
    else
        standard_pim:call(bytes, info, tree)
        if bytes(0, 1):uint() == HELLO then
            show_hello_options(bytes, tree, is_ipv6(info))
        end
    end
    return bytes:len()
end

by_protocol:add(103, pimd)
