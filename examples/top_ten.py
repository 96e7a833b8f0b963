"""How much sooner do the top ten come right than the L1 error does?"""

import rayrank

keys = {"level": "pages", "scheme": "async", "runtime": "sim", "network": {"delay_ms": 10}}
result = rayrank.sweep("web:10", {"seed": range(5)}, steps=1500, **keys)
traces = result.joined_traces().to_pandas()

goals = {"The top ten are right": traces["top_overlap"] == 1}
goals |= {f"The L1 error is below {e:g}": traces["error_l1"] < e for e in (1e-2, 1e-4, 1e-6)}
for goal, is_met in goals.items():
    last_miss = traces["time_ms"].mask(is_met).groupby(traces["run"]).transform("max")
    met_from = traces["time_ms"].where(traces["time_ms"] > last_miss).groupby(traces["run"]).min()
    print(f"{goal} from {met_from.median():,.0f} ms on.")
