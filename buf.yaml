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
    # Generated code keeps compiling, besides the bytes keeping their meaning.
    - FILE
