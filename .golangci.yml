version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - depguard
    - errorlint
    - misspell
    - nolintlint
    - unconvert
    - unparam
  settings:
    # Imports go one way: a folder of internal/ never imports one that is further up in docs/development.md.
    depguard:
      rules:
        internal:
          files: ["**/internal/**", "!$test"]
          deny:
            - {pkg: "github.com/caddysaml/caddy-saml$", desc: the root wires the parts and is not one of them}
        product:
          files: ["!$test", "!**/testkit/**", "!**/storetest/**", "!**/bench/**"]
          deny:
            - {pkg: github.com/caddysaml/caddy-saml/internal/testkit, desc: it is for tests}
        below-cli:
          files: ["**/internal/admin/**", "**/internal/review/**", "**/internal/sso/**", "**/internal/console/**", "**/internal/scim/**", "**/internal/gate/**", "**/internal/audit/**", "**/internal/people/**", "**/internal/connection/**", "**/internal/saml/**", "**/internal/keys/**", "**/internal/web/**", "**/internal/store/**", "**/internal/refusal/**", "**/internal/grant/**", "**/internal/syntax/**", "!$test"]
          deny:
            - pkg: github.com/caddysaml/caddy-saml/internal/cli
        below-admin:
          files: ["**/internal/sso/**", "**/internal/console/**", "**/internal/scim/**", "**/internal/gate/**", "**/internal/audit/**", "**/internal/people/**", "**/internal/connection/**", "**/internal/saml/**", "**/internal/keys/**", "**/internal/web/**", "**/internal/store/**", "**/internal/refusal/**", "**/internal/grant/**", "**/internal/syntax/**", "!$test"]
          deny:
            - pkg: github.com/caddysaml/caddy-saml/internal/admin
            - pkg: github.com/caddysaml/caddy-saml/internal/review
        below-sso:
          files: ["**/internal/console/**", "**/internal/scim/**", "**/internal/gate/**", "**/internal/audit/**", "**/internal/people/**", "**/internal/connection/**", "**/internal/saml/**", "**/internal/keys/**", "**/internal/web/**", "**/internal/store/**", "**/internal/refusal/**", "**/internal/grant/**", "**/internal/syntax/**", "!$test"]
          deny:
            - pkg: github.com/caddysaml/caddy-saml/internal/sso
        below-console:
          files: ["**/internal/gate/**", "**/internal/audit/**", "**/internal/people/**", "**/internal/connection/**", "**/internal/saml/**", "**/internal/keys/**", "**/internal/web/**", "**/internal/store/**", "**/internal/refusal/**", "**/internal/grant/**", "**/internal/syntax/**", "!$test"]
          deny:
            - pkg: github.com/caddysaml/caddy-saml/internal/console
            - pkg: github.com/caddysaml/caddy-saml/internal/scim
        below-gate:
          files: ["**/internal/people/**", "**/internal/connection/**", "**/internal/saml/**", "**/internal/keys/**", "**/internal/web/**", "**/internal/store/**", "**/internal/refusal/**", "**/internal/grant/**", "**/internal/syntax/**", "!$test"]
          deny:
            - pkg: github.com/caddysaml/caddy-saml/internal/gate
            - pkg: github.com/caddysaml/caddy-saml/internal/audit
        below-people:
          files: ["**/internal/connection/**", "**/internal/saml/**", "**/internal/keys/**", "**/internal/web/**", "**/internal/store/**", "**/internal/refusal/**", "**/internal/syntax/**", "**/internal/grant/*.go", "!$test"]
          deny:
            - pkg: github.com/caddysaml/caddy-saml/internal/people
        below-connection:
          files: ["**/internal/saml/**", "**/internal/keys/**", "**/internal/web/**", "**/internal/store/**", "**/internal/refusal/**", "**/internal/syntax/**", "**/internal/grant/*.go", "!$test"]
          deny:
            - pkg: github.com/caddysaml/caddy-saml/internal/connection
            - pkg: github.com/caddysaml/caddy-saml/internal/grant/access
        values:
          files: ["**/internal/connection/**", "!$test"]
          deny:
            - {pkg: github.com/caddysaml/caddy-saml/internal/keys/secret, desc: placeholders and the names of files are resolved in the root}
            - {pkg: github.com/caddyserver/caddy/v2, desc: placeholders and the names of files are resolved in the root}
            - pkg: github.com/caddysaml/caddy-saml/internal/store
            - pkg: github.com/caddysaml/caddy-saml/internal/grant/access
        bytes:
          files: ["**/internal/store/**", "**/internal/refusal/**", "!$test"]
          deny:
            - pkg: github.com/caddysaml/caddy-saml/internal/saml
            - pkg: github.com/caddysaml/caddy-saml/internal/keys
            - pkg: github.com/caddysaml/caddy-saml/internal/web
            - pkg: github.com/caddysaml/caddy-saml/internal/grant
        pure:
          files: ["**/internal/grant/**", "**/internal/people/rights/**", "**/internal/gate/*.go", "!$test"]
          deny:
            - pkg: github.com/caddysaml/caddy-saml/internal/store
            - pkg: net/http
            - pkg: github.com/caddyserver/caddy/v2
  exclusions:
    presets:
      - std-error-handling
formatters:
  enable:
    - gofmt
