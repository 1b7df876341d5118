"""From a Pyomo model to a checked description of a cyclic process.

A `Process` is made in three steps:

1. `reading/` copies the user's model, checks it, and finds how its rules depend on time.
2. `compiling/` turns each phase of that copy into symbolic equations for the kernel.
3. `system` joins the phases, their meshes and the outputs into a `System`. `process` is its
   public face.

Three modules work from a `System`: `periodic/` builds the periodic Pyomo model, `schedules` reads
tables of inputs by cycle, and `summary` prints what was understood. `axial/` holds the schemes with
which a user discretizes a bed while writing the model.

The remaining modules are basics that all of these share:

    declarations   `Phase`, `Input` and the outputs, as the user writes them
    builders       checks of the function that a user passes as `Process(refine=)`
    layout         named scalars and arrays, packed into one vector
    names          variables' names, grouped into axial profiles
    mesh           the Radau elements of a phase
    polynomials    Lagrange interpolation, differentiation and quadrature
    translator     Pyomo expressions into terms of the kernel's graph
    printing       a readable Series of values by name

Two words recur. The *settings* are the inputs and parameters, as one vector. A *track* is one
scalar variable, expression or constraint of the model, followed through all its time points.
"""
