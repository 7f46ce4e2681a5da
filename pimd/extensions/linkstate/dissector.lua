-- Link advertisements in OSPF's opaque LSAs. `show_advert` is generated from their layout.

local LINK_STATE_UPDATE, AREA_OPAQUE, OPAQUE_TYPE = 4, 10, 200
local standard_ospf = by_protocol:get_dissector(89)
local in_ospf = Proto("pimd_ospf", "pimd link state in OSPF")

local function show_opaque_lsas(bytes, tree)
    local at = 28
    while at + 20 <= bytes:len() do
        local length = math.max(20, bytes(at + 18, 2):uint())
        local ls_type, opaque_type = bytes(at + 3, 1):uint(), bytes(at + 4, 1):uint()
        if ls_type == AREA_OPAQUE and opaque_type == OPAQUE_TYPE and length > 20 then
            guarded(tree, function() show_advert(bytes(at + 20, length - 20):tvb(), tree) end)
        end
        at = at + length
    end
end

function in_ospf.dissector(bytes, info, tree)
    standard_ospf:call(bytes, info, tree)
    if bytes:len() >= 28 and bytes(0, 1):uint() == 2 and bytes(1, 1):uint() == LINK_STATE_UPDATE then
        show_opaque_lsas(bytes, tree)
    end
    return bytes:len()
end

by_protocol:add(89, in_ospf)
