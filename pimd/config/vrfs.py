"""Selects the settings of each VRF.

The top of the file configures the default VRF, and `[vrfs.NAME]` configures another. `for_vrf`
returns a configuration in which one VRF's settings replace the top-level ones. That VRF's routers
(one for each address family) use it.
"""

from msgspec.structs import asdict, replace

from pimd.config.model import Config, VrfConfig

# Commands give these two names a meaning of their own. Linux allows neither for a device.
DEFAULT, ALL = "default", "all"


def for_vrf(config: Config, name: str) -> Config:
    """Return the configuration for the routers of one VRF.

    A VRF inherits none of the settings that `[vrfs.NAME]` can have. The result has all interfaces,
    because only the kernel knows which of them are in the VRF.
    """
    if name == DEFAULT:
        return config
    return replace(config, **asdict(settings_of(config, name)))


def settings_of(config: Config, name: str) -> VrfConfig:
    """Return the settings in `[vrfs.NAME]`, or the defaults if the file has no such table.

    `config.vrfs` must not be empty.
    """
    kind = type(next(iter(config.vrfs.values())))  # a subclass with the extensions' tables
    return config.vrfs.get(name, kind())
