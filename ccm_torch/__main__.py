"""`python -m ccm_torch` is `ccm`."""

from ccm_torch.cli.app import main

if __name__ == "__main__":
    raise SystemExit(main())
