"""An invariant that holds for push-sum on reliable links, and catches the first lost message.

python examples/pages/lost_mass.py
"""

from push_sum import PushSum

import rayrank


def mass_is_conserved(snapshot):
    mass = snapshot.pages["mass"].sum() + snapshot.in_flight["mass"].sum()
    return abs(mass - snapshot.pages["start"].sum()) < 1e-9


keys = {"level": "pages", "runtime": "sim", "scheme": PushSum, "reference": "mean"}
keys["invariants"] = {"mass is conserved": mass_is_conserved}
resent = rayrank.emulate("random:20", network={"delay_ms": 5, "loss": 0.05}, **keys)
print(f"It held while {resent.summary['messages']['resent']} messages were lost and sent again.")
try:
    rayrank.emulate("random:20", network={"delay_ms": 5, "loss": 0.05, "reliable": False}, **keys)
except rayrank.RunError as error:
    print(error)
