"""A Skarstrom cycle that cleans nitrogen of CO2, with and without pressure equalization.

The bed is the benchmark's. The cycle and its settings are assumed.
"""

import pyomo_rc as rc
from flowsheets import psa
from flowsheets.psa import Flow, Step

adsorb = Step("adsorb", "t_ads", "P_H", bottom=Flow("feed", velocity="v_feed"), top=Flow("light"))
vent = Step("vent", "t_blow", "P_L", bottom=Flow("waste"))
purge = Step(
    "purge",
    "t_purge",
    "P_L",
    bottom=Flow("waste"),
    top=Flow("light", velocity="v_purge", fed_by="adsorb"),
)
fill = Step("fill", "t_press", "P_H", top=Flow("light", fed_by="adsorb"))  # with light product
give = Step("give", "t_equalize", None, top=Flow("shared"))
take = Step("take", "t_equalize", None, top=Flow("shared", fed_by="give"))

settings = {"P_H": 5, "P_L": 1, "v_feed": 0.3, "v_purge": 0.6, "t_ads": 40, "t_purge": 40}
settings |= {"t_blow": 15, "t_press": 15, "y_feed": 0.03, "product": ("light", 1), "cells": 10}
beds = {
    "plain": psa.build(steps=[adsorb, vent, purge, fill], **settings),
    "equalized": psa.build(
        steps=[adsorb, give, vent, purge, take, fill], t_equalize=12, **settings
    ),
}
steady_states = {name: rc.solve_css(bed) for name, bed in beds.items()}
for name, css in steady_states.items():
    print(f"{name}: purity {css.outputs['purity']:.4f}, recovery {css.outputs['recovery']:.4f}")
psa.plot_cycle(steady_states["equalized"]).savefig("skarstrom.png")
