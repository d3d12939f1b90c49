# All the digits that ten minutes can buy. It usually ends on its time limit, by design.
name: precise
relative_tolerance: 1e-9
time_limit: 570
max_rounds: 200
