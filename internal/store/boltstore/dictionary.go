package boltstore

import "github.com/klauspost/compress/s2"

// dictionary is text that values often have, and that a compressed one refers to in place of holding it.
// It is part of file format 3: with one byte changed, no compressed value would open.
var dictionary = s2.MakeDict([]byte(""+
	`{"name":"http://schemas.microsoft.com/identity/claims/tenantid","values":["objectidentifier","values":["identityprovider","values":["https://sts.windows.net/`+
	`{"name":"http://schemas.microsoft.com/ws/2008/06/identity/claims/groups","values":["http://schemas.xmlsoap.org/claims/Group","values":["`+
	`{"name":"http://schemas.xmlsoap.org/ws/2005/05/identity/claims/emailaddress","values":["givenname","values":["surname","values":["`+
	`{"name":"urn:oid:1.3.6.1.4.1.5923.1.1.1.7","friendly":"eduPersonEntitlement","values":["urn:mace:PrincipalName","values":["ScopedAffiliation`+
	`{"name":"urn:oid:0.9.2342.19200300.100.1.3","friendly":"mail","values":["urn:oid:2.16.840.1.113730.3.1.241","friendly":"memberOf","values":["CN=,OU=Groups,DC=`+
	"\x01"+`{"identity":{"key":"i"},"origin":"https://","login":"","began":"20","link":"/","label":"`+
	`","format":"urn:oasis:names:tc:SAML:2.0:nameid-format:persistent","name_qualifier":"https://","sp_name_qualifier":"https:///saml/metadata"},"session_index":"_`+
	`transient"},"session_index":"_unspecified"},"session_index":"_`+
	"\x01"+`{"connection":"default","user":"","email":"","name":"","attributes":[{"name":"email","values":[".com"]},{"name":"displayName","values":["`+
	`"]},{"name":"firstName","values":[""]},{"name":"lastName","values":[""]},{"name":"groups","values":["admin","everyone"]}],"org":"`+
	`"]}],"issued":"20Z","keep":"20Z","listed":true,"scopes":[""]}`+
	"\x01"+`{"session":"i","jar":"","keys":["i"],"set":1`+
	"\x01"+`{"id":"i","created":"20Z","expires":"20Z","identities":[{"key":"i","connection":"","user":".com","name_id":{"value":"`+
	`","format":"urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress"},"session_index":"_","authenticated":"20`+
	`Z","authn_context":"urn:oasis:names:tc:SAML:2.0:ac:classes:PasswordProtectedTransport","expires":"20Z","accepted":"20Z","issued":"20Z","authn_instant":"20`+
	`Z"}],"agent":"Chrome on Windows"}Firefox on macOS"}Safari on Linux"}`), nil)
