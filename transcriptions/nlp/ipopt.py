"""The options that every IPOPT instance starts from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

QUIET_NLPSOL: Mapping[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "error_on_fail": False,
    "calc_lam_p": False,
    # The check prints a warning wherever there are more equalities than variables.
    "inputs_check": False,
}
QUIET_IPOPT: Mapping[str, Any] = {
    **QUIET_NLPSOL,
    "no_nlp_grad": True,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    # Or it reads any ipopt.opt in the working folder.
    "ipopt.option_file_name": "",
    # Or it evaluates, and returns, points a little outside the bounds.
    "ipopt.bound_relax_factor": 0.0,
}
