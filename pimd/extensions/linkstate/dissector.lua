-- Shows the link advertisements in OSPF's opaque LSAs. This is a part of the Wireshark dissector.
-- The function `show_advert` is generated from the format in advert.py.

local LINK_STATE_UPDATE, AREA_OPAQUE, OPAQUE_TYPE = 4, 10, 200
local OSPF_PROTOCOL, OSPF_VERSION = 89, 2
local FIRST_LSA, LSA_HEADER = 28, 20 -- the offset of an Update's first LSA, and its header's size
local standard_ospf = by_protocol:get_dissector(OSPF_PROTOCOL)
local in_ospf = Proto("pimd_ospf", "pimd link state in OSPF")

local function show_opaque_lsas(bytes, tree)
    local at = FIRST_LSA
    while at + LSA_HEADER <= bytes:len() do
        local length = math.max(LSA_HEADER, bytes(at + 18, 2):uint())
        local ls_type, opaque_type = bytes(at + 3, 1):uint(), bytes(at + 4, 1):uint()
        if ls_type == AREA_OPAQUE and opaque_type == OPAQUE_TYPE and length > LSA_HEADER then
            guarded(tree, function()
                show_advert(bytes(at + LSA_HEADER, length - LSA_HEADER):tvb(), tree)
            end)
        end
        at = at + length
    end
end

function in_ospf.dissector(bytes, info, tree)
    standard_ospf:call(bytes, info, tree)
    local is_ospf = bytes:len() >= FIRST_LSA and bytes(0, 1):uint() == OSPF_VERSION
    if is_ospf and bytes(1, 1):uint() == LINK_STATE_UPDATE then
        show_opaque_lsas(bytes, tree)
    end
    return bytes:len()
end

by_protocol:add(OSPF_PROTOCOL, in_ospf)
