"""The device types, and what a new one is written with."""

from memg_env.devices.base import Device
from memg_env.devices.block import Block
from memg_env.devices.converter import Converter
from memg_env.devices.demand_charge import DemandCharge
from memg_env.devices.emissions import Emissions
from memg_env.devices.energy_charge import EnergyCharge
from memg_env.devices.fixed_charge import FixedCharge
from memg_env.devices.interruptible import Interruptible
from memg_env.devices.link import Link
from memg_env.devices.load import Load
from memg_env.devices.multimode import Multimode
from memg_env.devices.outages import Outages
from memg_env.devices.price_response import Elasticity, PriceLevels
from memg_env.devices.rebound import Rebound, Transfer
from memg_env.devices.reducible import Reducible
from memg_env.devices.renewable import PV, Renewable, Wind
from memg_env.devices.reserve import Reserve
from memg_env.devices.shared_limit import SharedLimit
from memg_env.devices.shift import Shift, TariffShift
from memg_env.devices.stations import Stations
from memg_env.devices.storage import Storage
from memg_env.devices.supply import Supply
from memg_env.devices.wear import Wear
from memg_env.devices.zone import Zone
from memg_env.model.site import Site
from memg_env.parameters.field_types import Name, NonNegative, Power, Price, Share

__all__ = [
    "PV",
    "Block",
    "Converter",
    "DemandCharge",
    "Device",
    "Elasticity",
    "Emissions",
    "EnergyCharge",
    "FixedCharge",
    "Interruptible",
    "Link",
    "Load",
    "Multimode",
    "Name",
    "NonNegative",
    "Outages",
    "Power",
    "Price",
    "PriceLevels",
    "Rebound",
    "Reducible",
    "Renewable",
    "Reserve",
    "Share",
    "SharedLimit",
    "Shift",
    "Site",
    "Stations",
    "Storage",
    "Supply",
    "TariffShift",
    "Transfer",
    "Wear",
    "Wind",
    "Zone",
]
