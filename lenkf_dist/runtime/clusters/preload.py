"""What the nursery does before it forks any worker. Importing this module does it."""

import gc
import json
import os
from contextlib import suppress
from importlib import import_module

from lenkf_dist.importing import collector_paused
from lenkf_dist.runtime.clusters.nursery import ORDERS, restore
from lenkf_dist.runtime.orphans import ending_with


@collector_paused()
def _obey(orders: dict) -> None:
    restore(orders["restore"])
    for module in ("lenkf_dist.runtime.clusters.local", "lenkf_dist.runtime.payloads", *orders["modules"]):
        with suppress(Exception):  # a worker that needs it reports that
            import_module(module)
    gc.freeze()  # so that no worker's collections go through the libraries, and copy their pages


if ORDERS in os.environ:
    _orders = json.loads(os.environ.pop(ORDERS))
    with ending_with(_orders["client"]):  # once it serves, the nursery sees to that itself
        _obey(_orders)
