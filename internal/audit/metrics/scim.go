package metrics

var (
	// SCIMChanges is labelled by connection and by the event in the audit log, without its scim_.
	SCIMChanges = counter("scim_changes_total",
		"Changes that SCIM clients made, by connection and kind.", "connection", "change")
	// SCIMErrors is labelled by connection and HTTP status.
	SCIMErrors = counter("scim_errors_total",
		"SCIM requests that failed, by connection and status.", "connection", "status")
)
