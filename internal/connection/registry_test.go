package connection_test

import (
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/testkit/testconn"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func withMetadataFile(t *testing.T, name, entityID string) connection.Spec {
	document := testidp.New(entityID, "https://idp.test/sso").MetadataXML()
	path := testenv.WriteFile(t, filepath.Join(t.TempDir(), "idp.xml"), document)
	return connection.Spec{Name: name, IdP: connection.IdP{MetadataFile: path}}
}

func TestPutChangesNothingIfAFileIsMissing(t *testing.T) {
	first := testconn.Snapshot(t, false, withMetadataFile(t, "corp", "urn:first"))
	registry, err := connection.NewRegistry(t.Context(), first, nil, time.Now)
	testenv.Must(t, err)

	good := withMetadataFile(t, "corp", "urn:second")
	missing := connection.Spec{Name: "other", IdP: connection.IdP{MetadataFile: good.IdP.MetadataFile + ".absent"}}
	err = registry.Put(t.Context(), testconn.Build(t, good), testconn.Build(t, missing))
	testenv.ErrorHas(t, err, "connection other: idp_metadata: ")
	testenv.Equal(t, "the snapshot", registry.Snapshot(), first)

	testenv.Must(t, registry.Put(t.Context(), testconn.Build(t, good)))
	testenv.Equal(t, "the IdP", registry.Snapshot().Named("corp").IdPEntityID(), "urn:second")
	testenv.Equal(t, "the IdP in the first snapshot", first.Named("corp").IdPEntityID(), "urn:first")
}

func TestMetadataIsKeptCurrentFromPutUntilRemove(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		registry, err := connection.NewRegistry(t.Context(), testconn.Snapshot(t, false), nil, time.Now)
		testenv.Must(t, err)
		go registry.Run(t.Context())

		spec := withMetadataFile(t, "corp", "urn:first")
		replaced := testconn.Build(t, spec)
		current := testconn.Build(t, spec)
		testenv.Must(t, registry.Put(t.Context(), replaced))
		testenv.Must(t, registry.Put(t.Context(), current))
		changeIdP := func(entityID string) {
			testenv.WriteFile(t, spec.IdP.MetadataFile, testidp.New(entityID, "https://idp.test/sso").MetadataXML())
			time.Sleep(2 * time.Second) // on the bubble's clock
			synctest.Wait()
		}

		changeIdP("urn:the-second")
		testenv.Equal(t, "the IdP", current.IdPEntityID(), "urn:the-second")
		testenv.Equal(t, "the IdP of the replaced connection", replaced.IdPEntityID(), "urn:first")

		registry.Remove("corp")
		changeIdP("urn:third")
		testenv.Equal(t, "connections", registry.Snapshot().Len(), 0)
		testenv.Equal(t, "the IdP of the removed connection", current.IdPEntityID(), "urn:the-second")
	})
}
