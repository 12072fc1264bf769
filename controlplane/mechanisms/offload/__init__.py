"""Prices offloaded AI inference, and sizes the edge and cloud servers that run it (Busani).

`problem` works out the highest fee at which each user still offloads. `solve` then has a method
choose the fee and put each offloading user on the edge or in the cloud: `exact/` is the default,
and `paper/` has the methods of the thesis. Last, `model/placement` puts the servers on nodes.
Under `profitable` admission a method may refuse an application, and `reasons` says why.
"""
