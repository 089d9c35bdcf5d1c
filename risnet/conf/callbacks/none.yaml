# Add one as in +callbacks.NAME={_target_: ...}.
{}
