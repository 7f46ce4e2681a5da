-- Wireshark dissector for pimd's extensions: tshark -X lua_script:$(pimd dissector) -r FILE
--
-- It replaces Wireshark's own PIM dissector, and passes every standard message on to that one.
-- The names of its fields begin with "pimd.". docs/protocol.md shows the message formats.

local pimd = Proto("pimd", "pimd extensions")
local by_protocol = DissectorTable.get("ip.proto") -- Wireshark's dissectors, by IP protocol number

local fields = {} -- by filter name

-- Declares a field, unless it is already declared. `kind` is the name of a ProtoField constructor.
-- The other arguments are passed to that constructor.
local function field(kind, name, label, ...)
    fields[name] = fields[name] or ProtoField[kind](name, label, ...)
end

-- A Reader has a position in a packet's bytes, and the Wireshark tree to which it adds fields. `ipv6`
-- is true if the addresses in those bytes are IPv6.
local Reader = {}
Reader.__index = Reader

local function reader(bytes, tree, ipv6)
    return setmetatable({ bytes = bytes, tree = tree, at = 0, ipv6 = ipv6 }, Reader)
end

-- Whether the packet that is being dissected is IPv6. Wireshark sorts IPv6 addresses after IPv4.
local LAST_IPV4_ADDRESS = Address.ip("255.255.255.255")
local function is_ipv6(info)
    return LAST_IPV4_ADDRESS < info.net_src
end

function Reader:skip(size)
    self.at = self.at + size
end

-- Shows the next bytes as the named field. Any further arguments name its flag bits.
function Reader:show(name, size, ...)
    if size > 0 then
        local range = self.bytes(self.at, size)
        local shown = self.tree:add(fields[name], range)
        for _, bit in ipairs({ ... }) do
            shown:add(fields[bit], range)
        end
    end
    self:skip(size)
end

function Reader:address_size()
    return self.ipv6 and 16 or 4
end

-- Shows the next bytes as an address. The field for an IPv6 address has "_ip6" after its name.
function Reader:address(name)
    self:show(self.ipv6 and name .. "_ip6" or name, self:address_size())
end

-- Returns the range of `size` bytes that follows some addresses and `offset` other bytes.
function Reader:after(addresses, offset, size)
    return self.bytes(addresses * self:address_size() + offset, size)
end

-- Returns the text of the address that follows some addresses and `offset` other bytes.
function Reader:address_after(addresses, offset)
    local range = self:after(addresses, offset, self:address_size())
    return tostring(self.ipv6 and range:ipv6() or range:ipv4())
end

-- Reads a count or a length: returns the next bytes as a number, and does not show them.
function Reader:count(size)
    self:skip(size)
    return self.bytes(self.at - size, size):uint()
end

-- Passes the next bytes to `dissect(bytes, tree, ipv6)`.
function Reader:part(size, dissect)
    dissect(self.bytes(self.at, size):tvb(), self.tree, self.ipv6)
    self:skip(size)
end

function Reader:remaining()
    return self.bytes:len() - self.at
end

function Reader:more()
    return self:remaining() > 0
end

-- Runs `dissect`, and marks the packet as malformed if `dissect` reads past the packet's end.
local function guarded(tree, dissect)
    if not pcall(dissect) then
        tree:add_expert_info(PI_MALFORMED, PI_ERROR, "The message ends before its fields do")
    end
end

local messages = {} -- by the first two bytes of the PIM header, read as one number
local titles = {} -- the title of each message, by the second byte of the PIM header
local hello_options = {} -- by type
local capability_bits = {} -- the mask and the filter name of each bit of the Capabilities option

-- Declares a PIM message. `code` is the second byte of its PIM header, and 0x20 is PIM version 2.
-- `mark` is the constant at the start of its body, in hexadecimal, and may be empty. `body` is the
-- function that shows its fields.
local function message(pim_type, code, mark, title, body)
    messages[(0x20 + pim_type) * 256 + code] = { mark = mark, title = title, body = body }
    titles[code] = titles[code] or title
end

-- Declares a Hello option whose value has `size` bytes, or `ipv6_size` in IPv6 if that is given.
local function hello_option(option_type, size, body, ipv6_size)
    hello_options[option_type] = { size = size, ipv6_size = ipv6_size or size, body = body }
end

-- Declares an extension's bit in pimd's 32-bit Hello option Capabilities.
local function capability(mask, name, label)
    field("bool", name, label, 32, nil, mask)
    table.insert(capability_bits, { mask = mask, name = name })
end
