"""State-dependent Riccati tracking control, with barrier states (SSDRE) and without (SDRE).

`choices` holds the keywords and `published` the paper's. `_defaults` and `_rehearsing` settle the rest.
`design` joins `_frozen` and `_barriers` into a `Law`, which `controller` runs. Numbers in brackets are the
equations of Batmani and Omidi, "On Suboptimal Safety-Critical Tracking Controller Design".
"""

from controllers.ssdre.controller import SDRE, SSDRE

__all__ = ["SDRE", "SSDRE"]
