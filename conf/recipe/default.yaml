# Accurate in a minute or two. Its values are those of config.yaml and of the group files.
name: default
