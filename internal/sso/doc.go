// Package sso is the browser's flows: login, hand-off, logout and the user's pages, and the answers to refusals.
//
// The Router makes a Call of each request, and leads it to its flow. A login takes three requests:
//
//	start.go      sends the browser to the IdP, and sets a login cookie
//	response.go   verifies the IdP's response at the ACS, and stores it under a hand-off code
//	finish.go     checks the login cookie, and exchanges the code for a session
//
// A flow that refuses returns the refusal. The Router logs it and answers.
package sso
