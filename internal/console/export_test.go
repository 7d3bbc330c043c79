package console

// These are for the tests outside the package.
const (
	MaxTokens    = maxTokens
	MaxTokenOrgs = maxTokenOrgs
	PageSize     = pageSize
	MaxWaiting   = maxWaiting
)

type (
	Roster    = roster
	TokenInfo = tokenInfo
	TokenList = tokenList
)
