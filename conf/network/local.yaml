# A small network on each leaf of a tree, which is split where the check fails. See docs/local.md.
name: local
_target_: fipinn_jax.local.settings.Local
degree: null # null: 12, or 7 in three coordinates, or 4 on a solid of many faces
memory: null # in GB. null: 2, or 4 in three coordinates
