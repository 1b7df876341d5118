"""How seeded exports of a known run are read: the verdicts, and the refusals by form.

The arguments are the number of seeds (2000) and the first seed (12000).
"""

import re
import sys

import pandas as pd

from tests.support import exports


def trial(seed):
    verdict, message = exports.judge(seed)
    forms = exports.export(seed).forms
    return {"seed": seed, "verdict": verdict, "message": message, "form": forms}


def main(count=2000, first=12000):
    trials = pd.DataFrame(map(trial, range(first, first + count)))
    print(trials["verdict"].value_counts().reindex(exports.VERDICTS, fill_value=0).to_string())
    by_form = trials.explode("form", ignore_index=True)
    print(f"\n{pd.crosstab(by_form['form'], by_form['verdict']).to_string()}")

    refused = trials[trials["verdict"] == "refused"]
    kinds = refused["message"].map(lambda text: re.sub(r"-?\d([\d.:T+-]*\d)?", "#", text))
    for message, group in sorted(refused.groupby(kinds), key=lambda pair: -len(pair[1])):
        forms = group["form"].explode().value_counts().head(6)
        print(f"\n{len(group)} refused, as seed {group['seed'].iloc[0]}: {message}")
        print("    " + ", ".join(f"{form} {times}" for form, times in forms.items()))
    for row in trials[trials["verdict"] == "wrong"].head(20).itertuples():
        print(f"\nSeed {row.seed} is wrong ({', '.join(row.form)}): {row.message}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
