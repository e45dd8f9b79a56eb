beacon_test(export DEPS beacon_export)
