version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
  except:
    # The service is beacon.v1.Quantizer.
    - SERVICE_SUFFIX
breaking:
  use:
    - WIRE_JSON
