package outbound

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/beevik/etree"
)

// Description is what a federation asks a service to say about itself. The zero Description says nothing.
type Description struct {
	// SubjectID is the identifier that the service needs (Subject Identifier Attributes §3.5.1).
	SubjectID  string
	Categories []string
	// Attributes are requested, as required ones.
	Attributes []RequestedAttribute
	// UI is by language.
	UI       map[string]UI
	Contacts []Contact
}

// RequestedAttribute has a FriendlyName only if that is not its Name.
type RequestedAttribute struct{ Name, FriendlyName string }

// UI is what people are shown, in one language. Empty fields are left out.
type UI struct {
	DisplayName, Description, InformationURL, PrivacyURL string
	LogoURL                                              string
	LogoWidth, LogoHeight                                int
	Organization, OrganizationURL                        string
}

// Contact has a Type of SAML Metadata §2.3.2.2, or "security".
type Contact struct{ Type, Email, Name string }

const uriNameFormat = "urn:oasis:names:tc:SAML:2.0:attrname-format:uri"

// addEntityAttributes adds SubjectID and Categories to entity (Metadata Extension for Entity Attributes §2.3).
func (d Description) addEntityAttributes(entity *etree.Element) {
	if d.SubjectID == "" && len(d.Categories) == 0 {
		return
	}
	all := entity.CreateElement("md:Extensions").CreateElement("mdattr:EntityAttributes")
	all.CreateAttr("xmlns:mdattr", "urn:oasis:names:tc:SAML:metadata:attribute")
	all.CreateAttr("xmlns:saml", "urn:oasis:names:tc:SAML:2.0:assertion")
	add := func(name string, values []string) {
		if len(values) == 0 {
			return
		}
		attribute := all.CreateElement("saml:Attribute")
		attribute.CreateAttr("Name", name)
		attribute.CreateAttr("NameFormat", uriNameFormat)
		for _, value := range values {
			attribute.CreateElement("saml:AttributeValue").SetText(value)
		}
	}
	add("urn:oasis:names:tc:SAML:profiles:subject-id:req", strings.Fields(d.SubjectID))
	add("http://macedir.org/entity-category", d.Categories)
}

// localize adds an element for each language in which field has a text.
func (d Description) localize(parent *etree.Element, tag string, field func(UI) string) {
	for _, language := range slices.Sorted(maps.Keys(d.UI)) {
		if text := field(d.UI[language]); text != "" {
			el := parent.CreateElement(tag)
			el.CreateAttr("xml:lang", language)
			el.SetText(text)
		}
	}
}

// addUI adds the UIInfo to role (Metadata Extensions for Login and Discovery User Interface §2.1).
func (d Description) addUI(role *etree.Element) {
	if len(d.UI) == 0 {
		return
	}
	info := role.CreateElement("md:Extensions").CreateElement("mdui:UIInfo")
	info.CreateAttr("xmlns:mdui", "urn:oasis:names:tc:SAML:metadata:ui")
	d.localize(info, "mdui:DisplayName", func(ui UI) string { return ui.DisplayName })
	d.localize(info, "mdui:Description", func(ui UI) string { return ui.Description })
	d.localize(info, "mdui:InformationURL", func(ui UI) string { return ui.InformationURL })
	d.localize(info, "mdui:PrivacyStatementURL", func(ui UI) string { return ui.PrivacyURL })
	d.localize(info, "mdui:Logo", func(ui UI) string { return ui.LogoURL })
	for _, logo := range info.SelectElements("Logo") {
		ui := d.UI[logo.SelectAttrValue("xml:lang", "")]
		logo.CreateAttr("width", strconv.Itoa(ui.LogoWidth))
		logo.CreateAttr("height", strconv.Itoa(ui.LogoHeight))
	}
}

// addRequestedAttributes adds an AttributeConsumingService to role (SAML Metadata §2.4.4.1).
func (d Description) addRequestedAttributes(role *etree.Element) {
	if len(d.Attributes) == 0 {
		return
	}
	service := role.CreateElement("md:AttributeConsumingService")
	service.CreateAttr("index", "0")
	service.CreateAttr("isDefault", "true")
	d.localize(service, "md:ServiceName", func(ui UI) string { return ui.DisplayName })
	for _, attribute := range d.Attributes {
		el := service.CreateElement("md:RequestedAttribute")
		el.CreateAttr("Name", attribute.Name)
		if strings.Contains(attribute.Name, ":") {
			el.CreateAttr("NameFormat", uriNameFormat)
		}
		if attribute.FriendlyName != "" {
			el.CreateAttr("FriendlyName", attribute.FriendlyName)
		}
		el.CreateAttr("isRequired", "true")
	}
}

// addOrganizationAndContacts adds them to entity (SAML Metadata §2.3.2.1 and §2.3.2.2).
func (d Description) addOrganizationAndContacts(entity *etree.Element) {
	organization := etree.NewElement("md:Organization")
	d.localize(organization, "md:OrganizationName", func(ui UI) string { return ui.Organization })
	d.localize(organization, "md:OrganizationDisplayName", func(ui UI) string { return ui.Organization })
	d.localize(organization, "md:OrganizationURL", func(ui UI) string { return ui.OrganizationURL })
	if len(organization.Child) > 0 {
		entity.AddChild(organization)
	}
	for _, contact := range d.Contacts {
		el := entity.CreateElement("md:ContactPerson")
		el.CreateAttr("contactType", contact.Type)
		if contact.Type == "security" { // the REFEDS extension
			el.CreateAttr("contactType", "other")
			el.CreateAttr("xmlns:remd", "http://refeds.org/metadata")
			el.CreateAttr("remd:contactType", "http://refeds.org/metadata/contactType/security")
		}
		if contact.Name != "" {
			el.CreateElement("md:GivenName").SetText(contact.Name)
		}
		el.CreateElement("md:EmailAddress").SetText("mailto:" + contact.Email)
	}
}
