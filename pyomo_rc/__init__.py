from pyomo_rc.errors import *
from pyomo_rc.modeling.declarations import *
from pyomo_rc.modeling.process import Process
from pyomo_rc.modeling.axial import *
from pyomo_rc.dynamics.simulation import simulate
from pyomo_rc.steady.solving import *
