<#-- The theme's own page, with its layout wrapped so that the other ways on follow its form. -->
<#import "template.ftl" as layout>
<#assign themeLayout = layout.registrationLayout>
<#macro withWays options...>
    <@themeLayout?with_args(options); section>
        <#nested section>
        <#if section = "form"><#include "resetguard-ways.ftl"></#if>
    </@>
</#macro>
<#assign registrationLayout = withWays in layout>
<#include "login-otp.ftl">
