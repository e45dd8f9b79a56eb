beacon_test(wire DEPS beacon_wire)
