"""A job as bytes, for a worker that does not share our memory."""

import io
import pickle
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from types import ModuleType
from typing import Any

import cloudpickle

from memg_baselines.policies.wrappers import is_in_other_processes
from memg_env import InputError
from memg_experiments.evaluation.controllers import ControllerSpec
from memg_experiments.evaluation.digests import release_digest
from memg_experiments.evaluation.forecasters import Loader, with_packed_forecaster
from memg_experiments.evaluation.job import Job
from memg_experiments.user_code.dependencies import code_defining
from memg_experiments.user_code.loading import import_object


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """It keeps a model's wrappers: `VecNormalize` would drop all that it wraps, and others fail."""

    def reducer_override(self, obj: Any) -> Any:
        if is_in_other_processes(
            obj
        ):  # its wrappers were checked when the controller was built here
            return type(None), ()
        if any(kind.__name__ == "VecEnvWrapper" for kind in type(obj).__mro__):
            state = vars(obj) | {"class_attributes": {}}
            return object.__new__, (type(obj),), state, None, None, _set_attributes
        return super().reducer_override(obj)


def _set_attributes(obj: object, state: dict[str, Any]) -> None:
    vars(obj).update(state)


def for_this_machine(job: Job) -> bytes:
    controllers = {name: _from_script(spec) for name, spec in job.specs.items()}
    try:
        pickle.dump(release_digest(), buffer := io.BytesIO())
        _Pickler(buffer).dump(replace(job, controllers=controllers))
        return buffer.getvalue()
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"a controller or a device cannot be sent to the workers ({error}); "
            "give the controller as a class or as file.py:Name, or use one job"
        ) from None


def for_other_machines(job: Job, data_files: Mapping[str, Iterable[str]]) -> bytes:
    """With the user's own code: the files that were named, and the classes of the rest."""
    packed = {name: spec.packed(data_files[name]) for name, spec in job.specs.items()}
    sets = [replace(each, plant=with_packed_forecaster(each.plant)) for each in job.eval_sets]
    forecaster = job.config.forecaster and sets[0].plant.forecaster
    config = job.config.replace(forecaster=forecaster)
    job = replace(job, controllers=packed, eval_sets=sets, config=config)
    with suppress(InputError), ExitStack() as stack:
        for module in _own_modules(job):
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return for_this_machine(job)
    return for_this_machine(job)  # some classes do not pickle; the workers may have their modules


def unpack_job(shipped: bytes) -> Job:
    if pickle.load(stream := io.BytesIO(shipped)) != release_digest():
        raise InputError(
            "a worker has another version of memg-env or of highspy, whose results could differ; "
            "install the same there, and start it again"
        )
    try:
        return pickle.load(stream)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"a worker lacks the code of a controller or a device ({error}); "
            "install it there, with the same version of memg-env"
        ) from None


def _from_script(spec: ControllerSpec) -> ControllerSpec:
    """A worker does not run the user's script, so it cannot look a name up there."""
    if spec.kind == "module" and spec.source == "__main__":
        return ControllerSpec("object", import_object(spec.reference), options=spec.options)
    return spec


def _own_modules(job: Job) -> Iterator[ModuleType]:
    devices = [device for plant in job.plants for device in plant.all_devices.values()]
    builders = [getattr(plant.forecaster, "build", None) for plant in job.plants]
    specs = [*job.specs.values(), *(each.spec for each in builders if isinstance(each, Loader))]
    things = [*(_from_script(spec).source for spec in specs), *devices]
    for thing in {getattr(each, "__module__", None): each for each in things}.values():
        if code := code_defining(thing):
            yield from (sys.modules[name] for name in code.modules if name in sys.modules)
