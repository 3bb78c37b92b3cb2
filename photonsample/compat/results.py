"""Results as earlier releases saved them, and as their programs read them."""

from typing import Any

from ..support.archive import Tree


def with_chain_details(details: Tree) -> Tree:
    """Released programs read a chain's keys in the details of any method."""
    if "sampler" in details:
        return details
    own = details["diagnostics"]
    still = {"mean_error": 0.0, "worst_rhat": 1.0, "restless_pixels": 0, "most_restless": []}
    return {
        "sampler": {"name": "loop", **own},
        "warmup_gradients": 0,
        "compiled": False,
        "diagnostics": own | still | {"weight_settled": True, "weight_drift": 0.0},
    }


def method_of(details: Tree) -> Any:
    """`Result.method`, which formats 1 and 2 lack."""
    if "frames" in details:
        each = [method_of(one) for one in details["frames"]]
        return each[0] if len(set(each)) == 1 else each
    return details.get("sampler", {}).get("name", "").replace("loop", "unrolled")


def axes_of(details: Tree, count: int) -> str:
    """The same for `Result.axes`."""
    lead = "b" * ("frames" in details) + "t" * bool(details.get("movie"))
    return lead + "zyx"[len(lead) - count :]
