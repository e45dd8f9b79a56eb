beacon_pytest(cli NEEDS beacon beacon-server fixture_decoders fixture_vits fixture_token_ids)
