"""Read a user's Pyomo model into a checked, private copy: a `ModelSnapshot`.

The model is not yet discretized in time, so it has members only at the few points of its time sets.
What holds between them is in its rules. Much of this package calls those rules again, to find out
how they depend on time. `snapshot` runs the steps in this order:

    pyomo_internals   checks the private parts of Pyomo that we rely on
    checks            refuses models that would give a wrong answer
    cloning           copies the model, and `rebinding` the functions that are its rules
    piecewise         replaces `Piecewise` tables by equations
    time_units        converts durations to the model's unit of time
    endings           reads the conditions of phases that end by themselves
    moving_bounds     turns bounds that vary into inequalities
    settings          lays out the inputs and parameters as one vector
    time_dependence   finds the rules that depend on time; `hand_edits` refuses edited members
    time_formulas     finds which of those are smooth formulas
    jumps             finds where the others jump, with the help of `traced_time`
    outputs           finds the signals of the outputs
    carry             reads how each phase starts the next
    first_point       collects the constraints at the start of each phase
    rule_changes      later notices a rule that no longer gives what it gave

They share these tools:

    tracks            each variable, expression and constraint, followed through time
    leaves            the variables and parameters in an expression
    rules             calls a component's rule at any time
    stand_ins         objects that show what a rule does with time, or with a value
    equivalence       whether a member is what its rule gives
    known_values      the values of Params and fixed variables between time points
    idaes_guesses     first guesses for IDAES state blocks, from their inlets
"""
