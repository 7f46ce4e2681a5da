"""The router itself. It does no I/O: `router.Router` takes inputs and gives outputs."""
