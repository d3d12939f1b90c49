# All the digits that ten minutes can buy. It usually ends short of its tolerance, by design.
name: precise
tolerance: 1e-12
relative_tolerance: 1e-9 # under stop=guarded
time_limit: 570
max_rounds: 200
