"""The device types. Each one validates its fields and lowers itself to primitives."""

from memg_env.devices.base import Device
from memg_env.devices.converter import Converter
from memg_env.devices.load import Load
from memg_env.devices.rebound import Rebound
from memg_env.devices.renewable import Renewable
from memg_env.devices.shift import Shift
from memg_env.devices.storage import Storage
from memg_env.devices.supply import Supply

__all__ = ["Converter", "Device", "Load", "Rebound", "Renewable", "Shift", "Storage", "Supply"]
