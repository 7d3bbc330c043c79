package caddysaml

import (
	"bufio"
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func (r *rig) jwks() token.JWKS {
	return decode[token.JWKS](r.t, r.browser().Fetch("http://internal.name/saml/jwks.json").Body)
}

// verifyWith does what an upstream would.
func verifyWith(set token.JWKS, signed, audience string) (claims token.Claims, err error) {
	_, err = jwt.ParseWithClaims(signed, &claims, func(t *jwt.Token) (any, error) {
		for _, key := range set.Keys {
			if key.ID == t.Header["kid"] {
				x, _ := base64.RawURLEncoding.DecodeString(key.X)
				y, _ := base64.RawURLEncoding.DecodeString(key.Y)
				return ecdsa.ParseUncompressedPublicKey(elliptic.P256(), append(append([]byte{4}, x...), y...))
			}
		}
		return nil, errors.New("unknown key")
	}, jwt.WithValidMethods([]string{"ES256"}), jwt.WithIssuer(appURL), jwt.WithAudience(audience),
		jwt.WithExpirationRequired(), jwt.WithTimeFunc(now))
	return claims, err
}

func (r *rig) verifyJWT(signed, audience string) token.Claims {
	r.t.Helper()
	claims, err := verifyWith(r.jwks(), signed, audience)
	testenv.Must(r.t, err)
	return claims
}

func (r *rig) jwt(b *testclient.Client) string {
	r.t.Helper()
	return r.Reached(b.Fetch(appURL + "/")).Header.Get(gate.JWTHeader)
}

func (r *rig) askUserinfo(signed string) testclient.Reply {
	return r.browser().Fetch("http://internal.name/saml/userinfo", "Authorization", "Bearer "+signed)
}

func (r *rig) userinfo(signed string) token.Identity {
	r.t.Helper()
	return decode[token.Identity](r.t, r.Status(r.askUserinfo(signed), http.StatusOK).Body)
}

// raw sends bytes that an HTTP client would not.
func (r *rig) raw(request string) testclient.Reply {
	r.t.Helper()
	conn, err := net.Dial("tcp", r.addr)
	testenv.Must(r.t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, strings.ReplaceAll(request, "\n", "\r\n"))
	testenv.Must(r.t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testenv.Must(r.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	testenv.Must(r.t, err)
	return testclient.Reply{URL: request, Status: response.StatusCode, Header: response.Header, Body: string(body)}
}

func TestHeadersAndJWT(t *testing.T) {
	r := start(t, config{connection: "map groups"})
	b := r.browser()
	reply := r.login(b, wikiURL+"/", as("zoë,1", "acme:tester", "acme:admin", "R&D, 100%", "acme:blue"),
		with("mail", "zoe@example.com"), with("displayName", "Zoë 李\nX: y"))
	r.Sees(reply, "X-Subject", "corp|zo%C3%AB,1", "X-User", "zo%C3%AB,1", "X-Email", "zoe@example.com", "X-Name",
		"Zo%C3%AB %E6%9D%8E%0AX: y",
		"X-Org", "acme", "X-Account", "", "X-Role", "admin", "X-Roles", "admin,tester", "X-Groups",
		"R&D%2C 100%25,blue", "X-Policies", "", "X-Saml-Overflow", "")
	claims := r.verifyJWT(r.Reached(reply).Header.Get(gate.JWTHeader), wikiURL)
	got := fmt.Sprintf("%q", []string{
		claims.Subject, claims.User, claims.Name, claims.Org, claims.Role,
		strings.Join(claims.Roles, "|"), strings.Join(claims.Groups, "|"),
	})
	testenv.Equal(t, "claims", got, `["corp|zoë,1" "zoë,1" "Zoë 李\nX: y" "acme" "admin" "admin|tester" "R&D, 100%|blue"]`)
	testenv.Equal(t, "life", claims.Expires-claims.IssuedAt, 300)
	lacks(t, b.Cookie(wikiURL), claims.Session)
	testenv.Equal(t, "the same session on the other host", r.verifyJWT(r.jwt(b), appURL).Session, claims.Session)
}

func TestListsOverflowAtTheLimit(t *testing.T) {
	r := start(t, config{connection: "map groups"})
	fits := strings.Repeat("g", gate.MaxList-2)
	r.Sees(r.login(r.browser(), appURL+"/", as("u", "admin", "a", fits)), "X-Groups", "a,"+fits, "X-Saml-Overflow", "")
	r.Sees(r.login(r.browser(), appURL+"/", as("u", "admin", "ab", fits)), "X-Groups", "", "X-Saml-Overflow", "groups")
}

func TestJWTIsReusedAndNeverOutlivesItsSession(t *testing.T) {
	r := start(t, config{})
	end := now().Add(10 * time.Minute).Truncate(time.Second)
	b := r.signedIn(func(response *testidp.Response) { response.SessionNotOnOrAfter = end })
	first := r.jwt(b)
	advance(3*time.Minute + 50*time.Second)
	testenv.Equal(t, "the JWT with over a minute left", r.jwt(b), first)
	advance(15 * time.Second)
	if r.jwt(b) == first {
		t.Error("a JWT with under a minute left was reused")
	}
	advance(5*time.Minute + 15*time.Second)
	last := r.jwt(b)
	testenv.Equal(t, "exp", r.verifyJWT(last, appURL).Expires, end.Unix())
	testenv.Equal(t, "the last JWT", r.jwt(b), last)
}

func TestJWTKeysRotate(t *testing.T) {
	r := start(t, config{global: "session {\nlifetime 10d\n}"})
	b := r.signedIn()
	kid := func(signed string) string {
		header, _, _ := strings.Cut(signed, ".")
		return header
	}
	yesterday := r.jwks()
	old := r.jwt(b)
	advance(day)
	today := r.jwt(b)
	if kid(today) == kid(old) {
		t.Error("the key did not change")
	}
	_, err := verifyWith(yesterday, today, appURL)
	testenv.Must(t, err)
	contains(t, fmt.Sprint(r.jwks()), yesterday.Keys[0].ID)
	advance(day)
	lacks(t, fmt.Sprint(r.jwks()), yesterday.Keys[0].ID)
}

func TestUserinfo(t *testing.T) {
	r := start(t, config{connection: "map groups"})
	b := r.signedIn(as("alice", "acme:admin", "acme:red", "other:blue"))
	signed := r.jwt(b)
	testenv.Equal(t, "groups", strings.Join(r.userinfo(signed).Groups, ","), "red")

	parts := strings.Split(signed, ".")
	encode := func(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }
	payload, _ := base64.RawURLEncoding.DecodeString(parts[1])
	for _, bad := range []string{
		"",
		encode(`{"alg":"none"}`) + "." + parts[1] + ".",
		parts[0] + "." + encode(strings.Replace(string(payload), `"red"`, `"x"`, 1)) + "." + parts[2],
	} {
		r.Refused(r.askUserinfo(bad), refusal.InvalidToken)
	}
	r.Refused(b.Fetch(appURL+"/saml/userinfo"), refusal.InvalidToken)
	r.Refused(r.browser().Fetch(appURL+"/", gate.JWTHeader, signed, "Authorization", "Bearer "+signed),
		refusal.LoginRequired)

	r.load(config{global: "url " + wikiURL + "\norigins " + appURL, connection: "map groups"})
	r.Refused(r.askUserinfo(signed), refusal.InvalidToken)
	r.load(config{connection: "map groups"})
	r.userinfo(signed)

	advance(token.Lifetime)
	r.Refused(r.askUserinfo(signed), refusal.InvalidToken)
	signed = r.jwt(b)
	r.signedIn(as("alice", "other:admin"))
	r.Refused(r.askUserinfo(signed), refusal.InvalidToken)
	signed = r.jwt(b)
	r.userinfo(signed)
	b.Post(appURL+"/saml/logout", nil)
	r.Refused(r.askUserinfo(signed), refusal.InvalidToken)
}

func TestClientsCanNeitherSupplyNorSuppressHeaders(t *testing.T) {
	r := start(t, config{
		servers: "expected_underscore_headers X_Account Remote_User",
		site: "@guarded not path /open\nsaml @guarded {\npublic /public\nheader Remote-User " +
			"{http.auth.user.id}\nheader X-Tier {http.auth.user.attr.tier}\n}",
	})
	cookie := r.signedIn(as("alice")).Cookie(appURL)
	var forged strings.Builder
	for _, name := range []string{
		"X-Subject", "x-user", "X-EMAIL", "X-Name", "X-Org", "X_Account", "X-Role", "X+Roles", "X-Groups",
		"X-Policies", "X-Saml-Overflow", "X-Saml-Jwt", "Remote_User", "X-Tier",
	} {
		fmt.Fprintf(&forged, "%s: forged\n", name)
	}
	for _, c := range []struct{ path, cookie, user string }{
		{path: "/", cookie: cookie, user: "alice"},
		{path: "/public", cookie: cookie, user: "alice"},
		{path: "/public", cookie: "", user: ""},
		{path: "/open", cookie: cookie, user: ""},
	} {
		for _, announced := range []string{"", "Trailer: X-Role, Checksum\n"} {
			reply := r.raw("POST " + c.path + " HTTP/1.1\nHost: app.example.com\nCookie: a=1; " + c.cookie +
				"\nCookie: b=2\n" + forged.String() +
				"X-Other: kept\nConnection: keep-alive, x-user,Remote-User\nConnection: " +
				"X-Saml-Jwt\nTransfer-Encoding: chunked\n" + announced +
				"\n2\nhi\n0\nChecksum: kept\n" + forged.String() + "\n")
			r.Sees(reply, "X-User", c.user, "Remote-User", c.user, "X-Other", "kept")
			lacks(t, reply.Body, "forged", secureCookie)
			seen := r.Reached(reply)
			contains(t, strings.Join(seen.Header["Cookie"], "; "), "a=1", "b=2")
			testenv.Equal(t, "has a JWT", seen.Header.Get(gate.JWTHeader) != "", c.user != "")
			if announced != "" {
				testenv.Equal(t, "an innocent trailer", seen.Trailer.Get("Checksum"), "kept")
			}
		}
	}
}

func TestForwardOptions(t *testing.T) {
	r := start(t, config{
		connection: "map groups",
		site:       "saml {\nforward headers\nforward_groups app-* *-ops\nrequire group secret\n}",
	})
	b := r.signedIn(as("alice", "admin", "app-a", "db-ops", "secret"))
	r.Sees(b.Fetch(appURL+"/", gate.JWTHeader, "forged", "Authorization", "Bearer theirs"), "X-Groups",
		"app-a,db-ops", gate.JWTHeader, "", "Authorization", "Bearer theirs")

	r.load(config{
		connection: "map groups",
		site:       "saml {\nforward jwt\npublic /public\njwt {\nheader Authorization\naudience api:{host}\n}\n}",
	})
	reply := b.Fetch(appURL+"/", "X-User", "forged", "Authorization", "Bearer theirs")
	r.Sees(reply, "X-User", "", gate.JWTHeader, "")
	signed, _ := strings.CutPrefix(r.Reached(reply).Header.Get("Authorization"), "Bearer ")
	testenv.Equal(t, "user", r.verifyJWT(signed, "api:app.example.com").User, "alice")
	r.Sees(r.browser().Fetch(appURL+"/public", "Authorization", "Bearer theirs"), "Authorization", "")
}

func TestPlaceholders(t *testing.T) {
	t.Setenv("SECRET", "leaked")
	r := start(t, config{
		connection: "map groups",
		site: `saml {
	public /public
	header X-Legacy "{http.auth.user.name} <{http.auth.user.id}> {query.q}"
}
request_header X-All "{http.auth.user.id}|{http.auth.user.sub}|{http.auth.user.name}|{http.auth.user.roles}|{http.auth.user.attr.dept}|{http.auth.user.iss}|{http.auth.user.none}|{http.vars.saml.request}"
request_header X-Role admin changed`,
	})
	b := r.signedIn(as("alice", "admin"), with("displayName", "{env.SECRET} é"),
		with("dept", "a,b", "{file./etc/hostname}"))
	for range 2 { // an edit by a later handler must not reach the cache
		r.Sees(b.Fetch(appURL+"/?q=%0A{env.SECRET}"),
			"X-Legacy", "{env.SECRET} %C3%A9 <alice> %0A{env.SECRET}", "X-Role", "changed",
			"X-All", "alice|corp|alice|{env.SECRET} %C3%A9|admin|a%2Cb,{file./etc/hostname}|"+appURL+"||")
	}
	r.Sees(r.browser().Fetch(appURL+"/public"), "X-All", "|||||||", "X-Legacy", "")

	r.load(config{
		site: "saml {\nheader X-A {http.auth.user.attr.uid}\nheader X-B " +
			"{http.auth.user.attr.long}\nheader X-C {http.auth.user.rescue}\n}",
	})
	b = r.signedIn(as("alice"), with("long", strings.Repeat("a", gate.MaxList+1)),
		with("x\nrescue", "true"), func(response *testidp.Response) {
			response.Attributes = append(response.Attributes,
				testidp.Attribute{Name: "urn:oid:1", FriendlyName: "uid", Values: []string{"a\nrescue\ttrue"}})
		})
	r.Sees(b.Fetch(appURL+"/"), "X-A", "a%0Arescue%09true", "X-B", "", "X-C", "", "X-Saml-Overflow", "X-B")
}
