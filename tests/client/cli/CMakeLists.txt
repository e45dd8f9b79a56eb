# In two parts, which run side by side.
file(GLOB commands CONFIGURE_DEPENDS test_*.py)
file(GLOB runtimes CONFIGURE_DEPENDS test_gguf*.py test_mlx*.py)
list(REMOVE_ITEM commands ${runtimes})
set(needs beacon beacon-server fixture_decoders fixture_vits fixture_token_ids)
beacon_pytest(cli FILES ${commands} NEEDS ${needs})
beacon_pytest(runtimes FILES ${runtimes} NEEDS ${needs})
